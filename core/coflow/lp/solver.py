"""Solve the ordering LP to a certified gap."""

from __future__ import annotations

from coflow.arrays import Floats, Ints
from coflow.loads import Loads
from coflow.lp.earliest import earliest_completion_s
from coflow.lp.solution import Solution
from coflow.lp.whole_model import solve_whole_model
from coflow.workload import Workload


def solve(
    loads: Loads,
    weight: Floats,
    earliest_s: Floats,
    *,
    gap: float = 1e-3,
    time_limit_s: float | None = None,
    start_order: Ints | None = None,
) -> Solution:
    """Solve LP (7), where `earliest_s` is the right side of (6d)."""
    return solve_whole_model(loads, weight, earliest_s)


def solve_workload(workload: Workload, *, gap: float = 1e-3, time_limit_s: float | None = None) -> Solution:
    """Solve a workload's LP."""
    loads = workload.loads()
    earliest_s = earliest_completion_s(workload, loads)
    return solve(loads, workload.weight, earliest_s, gap=gap, time_limit_s=time_limit_s)
