"""Finite MDPs with a known model: exact solvers and the paper's Algorithm 1. Imports no torch."""

from sb3_vac.finite.exact import ConvergenceWarning, Solution, solve_exact
from sb3_vac.finite.mdp import FiniteMDP, read_transitions
from sb3_vac.finite.variational import VACSolution, solve_vac, sufficient_beta

__all__ = [
    "ConvergenceWarning",
    "FiniteMDP",
    "Solution",
    "VACSolution",
    "read_transitions",
    "solve_exact",
    "solve_vac",
    "sufficient_beta",
]
