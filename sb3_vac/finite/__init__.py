"""Finite MDPs with a known model: exact solvers and the paper's Algorithm 1. Imports no torch."""

from sb3_vac.finite.exact import Solution, solve_exact
from sb3_vac.finite.mdp import FiniteMDP

__all__ = ["FiniteMDP", "Solution", "solve_exact"]
