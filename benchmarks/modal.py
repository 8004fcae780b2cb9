"""The exact response of M u' + A u = sum_i r_i b_i to rates that are constant in each period.

A block rational Krylov space is grown until the response stops changing. In that space's
eigenvectors the equations part, y' + lambda y = b r, and are solved with no time error.
"""

from itertools import cycle

import numpy as np
from rival import fastest_solver, matrices
from scipy.linalg import cholesky, eigh, inv
from stock import GAMMA

POLES = (2.0, 0.02)  # Over the period: for the change within one, and the slow decay over many.


def response(modes, rates, period, steps=None):
    """The modes' coefficients at the end of each period: exact, or by so many SDIRK2 steps."""
    z = np.maximum(modes["eigenvalues"] * period, 1e-14)
    if steps is None:
        lost = -np.expm1(-z)
    else:
        # One step multiplies by R = (1 - (1 - 2 gamma) x) / (1 + gamma x)^2. This is 1 - R^steps.
        x = z / steps
        each = x * (1 + GAMMA**2 * x) / (1 + GAMMA * x) ** 2
        lost = each * sum((1 - each) ** power for power in range(steps))
    gains, y, states = rates @ modes["loads"] * (period * lost / z), 0.0, []
    for gain in gains:
        y = (1 - lost) * y + gain
        states.append(y)
    return np.array(states)


def norms(modes, states):
    """The energy norm and the L2 norm of each row of coefficients."""
    weights = np.abs(modes["eigenvalues"]), np.full(states.shape[1], 1 / modes["capacity"])
    return np.sqrt(states**2 @ np.transpose(weights))


def scales(modes, states):
    return np.maximum.accumulate(norms(modes, states))


def errors(modes, states, exact):
    return np.max(norms(modes, states - exact) / scales(modes, exact), axis=1)


def converged_modes(race, settled, most=250):
    """The eigenvectors as rows, with what `response` needs. `doubt` is their last change."""
    M, A, loads = matrices(race)
    period, dimension = race.posed.times[0], race.posed.sample.mesh.topology.dim
    poles = [pole / period for pole in POLES]
    solvers = cycle([(pole, fastest_solver(A + pole * M, dimension, 1e-5)[1]) for pole in poles])
    basis, stiffness, size = np.empty((most + 6, M.shape[0])), np.zeros((most + 6, most + 6)), 0

    def add(block):
        nonlocal size
        for _ in range(2):
            block = block - (basis[:size] @ (M @ block.T)).T @ basis[:size]
            block = inv(cholesky(block @ (M @ block.T), lower=True)) @ block
        new = slice(size, size := size + len(block))
        basis[new] = block
        stiffness[new, :size] = (basis[:size] @ (A @ block.T)).T

    add(np.ones((1, M.shape[0])))  # With it the mass is exact.
    loads = loads.toarray()
    history, shifts = [], np.random.default_rng(0)
    while True:
        eigenvalues, vectors = eigh(stiffness[:size, :size])
        modes = {"eigenvalues": eigenvalues, "loads": loads @ basis[:size].T @ vectors}
        modes["capacity"] = race.posed.terms["capacity"]
        states = response(modes, race.rates, period)
        history.append(states @ vectors.T)
        if len(history) > len(poles):
            before = history[-1 - len(poles)]
            doubt = errors(modes, before @ vectors[: before.shape[1]], states).max()
            if doubt < settled:
                return modes | {"vectors": vectors.T @ basis[:size], "doubt": doubt}
            if size > most:
                raise RuntimeError(f"The reference does not settle: it moves by {doubt:.1e}.")
        # Solving for a residual spans the same Krylov space, and forgives an inexact solver.
        pole, solve = next(solvers)
        shift = pole * shifts.uniform(0.3, 0.7)
        answers = modes["loads"] / (eigenvalues + shift) @ vectors.T @ basis[:size]
        add(solve(loads.T - A @ answers.T - shift * (M @ answers.T)).T)
