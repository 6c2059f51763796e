"""The online algorithm of the paper's section VII: solve the LP again, with the sizes that remain."""

from __future__ import annotations

import math

import numpy as np

from coflow import lp
from coflow.engine import TIE
from coflow.policies.base import Active, Decision, Policy, Solve


class LpOnline(Policy):
    """Solves at each arrival, or at multiples of `resolve_every_s`, between which arrivals go last."""

    name = "lp-online"

    def decide(self, active: Active, previous: Decision | None) -> Decision:
        so_far = active.following(() if previous is None else previous.order)
        period_s = self.options.resolve_every_s
        if period_s is not None and previous is not None and active.now_s < previous.expires_s:
            return Decision(order=active.named(so_far), expires_s=previous.expires_s)
        # Time counts from now, so that the gap is a share of the delay that can still be changed.
        wait_s = np.maximum(active.last_release_s - active.now_s, 0.0)
        solution = lp.solve(
            active.remaining_loads, active.weight, wait_s, gap=self.options.gap, start_order=so_far
        )
        return Decision(
            order=active.named(solution.order),
            expires_s=math.inf if period_s is None else _next_multiple_s(active.now_s, period_s),
            solve=Solve(gap=solution.gap, timed_out=solution.timed_out),
        )


def _next_multiple_s(now_s: float, period_s: float) -> float:
    after_s = now_s + TIE * now_s
    return max((after_s // period_s + 1) * period_s, after_s)
