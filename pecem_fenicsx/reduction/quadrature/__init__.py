"""Empirical quadrature: a few weighted cells that stand for all in the nonlinear terms."""
