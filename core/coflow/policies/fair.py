"""Max-min fairness between flows: the usual stand-in for TCP."""

from __future__ import annotations

from coflow.arrays import Int32s
from coflow.engine import Engine, Start
from coflow.engine.flow_order import as_given
from coflow.engine.max_min_engine import MaxMinEngine
from coflow.policies.base import Active, Decision, Policy
from coflow.workload import Workload


class Fair(Policy):
    """Knows nothing of coflows, so its order has no effect."""

    name = "fair"

    def decide(self, active: Active, previous: Decision | None) -> Decision:
        return Decision(order=active.ids)

    def flow_order(self, workload: Workload) -> Int32s:
        return as_given(workload)

    def engine(self, start: Start) -> Engine:
        return MaxMinEngine(start)
