"""The ordering LP of the paper's section IV: a lower bound for every schedule, and an order of coflows."""

from coflow.lp.solution import Solution
from coflow.lp.solver import solve, solve_workload
from coflow.lp.warm import Point

__all__ = ["Point", "Solution", "solve", "solve_workload"]
