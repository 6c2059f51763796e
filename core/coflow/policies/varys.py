"""Varys (Chowdhury, Zhong and Stoica, SIGCOMM 2014), as CoflowSim and Sincronia's simulator run it."""

from __future__ import annotations

import numpy as np

from coflow.arrays import Int32s, Ints
from coflow.engine import Engine, Start, rate_kernel
from coflow.engine.flow_order import as_given
from coflow.engine.rate_engine import RateEngine
from coflow.engine.rate_state import State
from coflow.policies.base import Active, Decision, Policy
from coflow.workload import Workload


class Varys(Policy):
    """Smallest effective bottleneck first, by original size, with MADD's rates and backfilling."""

    name = "varys"

    def decide(self, active: Active, previous: Decision | None) -> Decision:
        return Decision(order=active.named(active.original_size_s.argsort(kind="stable")))

    def flow_order(self, workload: Workload) -> Int32s:
        return as_given(workload)

    def engine(self, start: Start) -> Engine:
        return RateEngine(start, madd_with_backfill)


def madd_with_backfill(state: State, order: Ints) -> None:
    """MADD in order, then equal shares for the coflows that it skipped, then whatever is left in order."""
    rate_kernel.finish_together(state, order)
    skipped = order[~state.moving[order]]
    rate_kernel.share_equally(state, skipped, np.zeros(len(state.free)), np.zeros(len(state.free)))
    rate_kernel.fill_greedily(state, order)
