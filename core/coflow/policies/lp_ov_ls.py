"""The paper's Algorithm 1: solve the LP once, knowing every coflow, and list-schedule in its order."""

from __future__ import annotations

from dataclasses import dataclass, replace

from coflow import lp
from coflow.errors import InputError
from coflow.policies.base import Active, Decision, Policy, Solve
from coflow.workload import Workload


@dataclass(frozen=True)
class LpOvLs(Policy):
    """Within 5(1 + gap) of the best schedule, and 4(1 + gap) if all is released at once (section VI)."""

    name = "lp-ov-ls"
    offline = True

    order: tuple[str, ...] | None = None
    solve: Solve | None = None

    def prepare(self, workload: Workload) -> Policy:
        solution = lp.solve_workload(workload, gap=self.options.gap)
        return replace(
            self,
            order=tuple(workload.ids[k] for k in solution.order),
            solve=Solve(gap=solution.gap, timed_out=solution.timed_out),
        )

    @property
    def preparation(self) -> Solve | None:
        return self.solve

    def decide(self, active: Active, previous: Decision | None) -> Decision:
        if self.order is None:
            raise InputError(f"{self.name} must see the whole workload first: prepare it, or use lp-online")
        # A live coordinator may be given coflows that the LP never saw. They go last.
        known = set(self.order)
        return Decision(order=self.order + tuple(name for name in active.ids if name not in known))
