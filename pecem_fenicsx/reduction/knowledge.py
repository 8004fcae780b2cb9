"""What a run hands on: what it has learnt and, while it is the latest run, its solvers."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ..space.basis.directions import Directions
from ..space.multiscale import MultiscaleSpace
from ..space.products import Products
from ..systems.measure import Norms
from ..systems.sampled import Rule
from ..systems.terms import Assembled
from . import spans
from .greedy import FIRST_GAIN, Greedy
from .nonlinear import Node


@dataclass(frozen=True)
class Knowledge:
    """What a Reductor has learnt. It holds no solver, so a sweep may keep that of every run.

    Attributes:
        directions: Those that were stepped. They know the local functions.
        has_paper: Whether they start with the functions of the space.
        checked: Those in which an affine problem's error was found.
        absorbed: How many of the local functions only serve to hold some given state.
    """

    directions: Directions
    has_paper: bool = True
    checked: Directions | None = None
    rule: Rule | None = None
    gain: float = FIRST_GAIN
    absorbed: int = 0

    def added(self, space: MultiscaleSpace) -> tuple[np.ndarray, np.ndarray]:
        """The lifts, and the other directions that the space lacks, while they are few."""
        own, first = self.directions, space.dim * self.has_paper
        if not own.are_few and not self.has_paper:
            return own.lifts(), own.lifts()[:, :0]
        learnt = own.C[:, first + np.flatnonzero(~own.fixed[first:])]
        return own.lifts(), learnt if isinstance(learnt, np.ndarray) else learnt.toarray()

    def beside(self, space: MultiscaleSpace) -> Directions:
        """The functions of a space, and then those."""
        known, metric = self.within(space), Norms(space.products, np.zeros(0), 0.0).metric()
        functions = replace(space.functions, basis=known.directions.basis.copy())
        return spans.spanning(functions, known.added(space)[1], metric)

    def within(self, space: MultiscaleSpace) -> "Knowledge":
        """The same in a basis that starts with the space's, which a forward model's does not."""
        own = self.directions
        if own.basis.extends(space.basis):
            return self
        basis = space.basis.copy()
        C = basis.take_in_basis(own.basis)[:, : own.C.shape[0]] @ own.C
        return replace(self, directions=Directions(basis, C, own.fixed, own.slow), checked=None)


@dataclass
class Leftovers:
    """What is dear to make again, and too large to keep for any run but the latest."""

    assembled: Assembled
    greedy: Greedy
    node: Node | None = None


_LATEST: WeakKeyDictionary[Products, Leftovers] = WeakKeyDictionary()


def take_leftovers(space: MultiscaleSpace | None) -> Leftovers | None:
    """Those of the latest run, if that was on this space. Any others are dropped."""
    latest = None if space is None else _LATEST.get(space.products)
    _LATEST.clear()
    return latest


def leave(space: MultiscaleSpace, leftovers: Leftovers) -> None:
    """Keep those of a run on a space, in the place of any others."""
    _LATEST.clear()
    _LATEST[space.products] = leftovers
