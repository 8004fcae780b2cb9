"""The paper's examples made definite. The media, sources and contrast are our own choices."""

from dataclasses import dataclass
from importlib import resources
from typing import Literal

import numpy as np

from ..support.errors import InputError

T_END, CONTRAST, BLOCKS = 0.05, 1e4, (10, 10)


@dataclass(frozen=True)
class Case:
    """One example, on a box with u = 0 on the boundary and at t = 0."""

    medium: Literal["simple", "complex"]
    source: Literal["singular", "smooth"]
    reaction: Literal["cubic", "cosine", "none"]
    diffusion: Literal["linear", "1 + u^2", "2 + cos u", "p = 3"] = "linear"
    steps: int = 500


CASES = {
    "paper-1": Case("simple", "singular", "cubic"),
    "paper-2": Case("simple", "smooth", "cubic"),
    "paper-3": Case("complex", "singular", "cubic"),
    "paper-4": Case("complex", "smooth", "cubic"),
    "paper-5": Case("simple", "singular", "cosine"),
    "paper-6": Case("complex", "smooth", "cosine"),
    "paper-7": Case("simple", "smooth", "cubic", "1 + u^2"),
    "paper-8": Case("simple", "singular", "cubic", "2 + cos u", 1500),
    "paper-9": Case("complex", "smooth", "cubic", "2 + cos u", 1500),
    "p-laplacian": Case("simple", "smooth", "none", "p = 3"),
}


def find_case(name: str) -> Case:
    """The case of that name."""
    if name not in CASES:
        raise InputError(f"There is no case {name!r}. Choose one of {', '.join(CASES)}.")
    return CASES[name]


def medium(name: str, contrast: float = CONTRAST) -> np.ndarray:
    """kappa on 100 x 100 cells, indexed [y, x]: the contrast in the channels, else one."""
    with (resources.files(__package__) / f"{name}.txt").open() as file:
        return np.where(np.loadtxt(file) > 0, contrast, 1.0)
