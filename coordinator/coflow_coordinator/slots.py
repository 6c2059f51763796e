"""The slots of all senders together: what they hold, and how a new plan differs from that."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coflow.arrays import Bools, Floats, Int32s, Ints
from coflow.compiled import kernel


@dataclass(frozen=True, eq=False)
class Slots:
    """Rows in order of flow id, then of time."""

    flow: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    src: Int32s = field(default_factory=lambda: np.empty(0, np.int32))
    start_s: Floats = field(default_factory=lambda: np.empty(0))
    end_s: Floats = field(default_factory=lambda: np.empty(0))
    rate: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.flow)

    @property
    def columns(self) -> tuple[Ints, Int32s, Floats, Floats, Floats]:
        return self.flow, self.src, self.start_s, self.end_s, self.rate

    def take(self, rows: Ints | Bools) -> Slots:
        return Slots(self.flow[rows], self.src[rows], self.start_s[rows], self.end_s[rows], self.rate[rows])

    def differ_at_s(self, new: Slots, from_s: float, ports: int, tolerance_s: float) -> Floats:
        """For each sender, the first time from `from_s` on at which `new` asks for something else."""
        differ_s = np.full(ports, np.inf)
        _find_differences(
            *self.take(self.end_s > from_s).columns, *new.columns, from_s, tolerance_s, differ_s
        )
        return differ_s

    def replaced(self, new: Slots, senders: Bools, from_s: float) -> Slots:
        """What is held once the chosen senders have switched to `new` at `from_s`."""
        old = replace(self, end_s=np.where(senders[self.src], np.minimum(self.end_s, from_s), self.end_s))
        parts: tuple[tuple[Any, ...], ...] = (
            old.take(old.start_s < old.end_s).columns,
            new.take(senders[new.src]).columns,
        )
        both = Slots(*(np.concatenate(pair) for pair in zip(*parts, strict=True)))
        both = both.take(np.argsort(both.flow, kind="stable"))
        # A flow that runs on through the switch is one row, as it would be in the next plan.
        first = np.ones(len(both) + 1, np.bool_)
        first[1:-1] = (
            (both.flow[1:] != both.flow[:-1])
            | (both.start_s[1:] != both.end_s[:-1])
            | (both.rate[1:] != both.rate[:-1])
        )
        return replace(both.take(first[:-1]), end_s=both.end_s[first[1:]])


@kernel
def _find_differences(
    old_flow: Ints,
    old_src: Int32s,
    old_start_s: Floats,
    old_end_s: Floats,
    old_rate: Floats,
    flow: Ints,
    src: Int32s,
    start_s: Floats,
    end_s: Floats,
    rate: Floats,
    from_s: float,
    tolerance_s: float,
    differ_s: Floats,
) -> None:
    """Walk both lists, pairing each flow's rows in turn. Rows past a flow's first difference add nothing."""
    i = j = 0
    while i < len(old_flow) or j < len(flow):
        if i < len(old_flow) and old_end_s[i] - max(old_start_s[i], from_s) <= tolerance_s:
            i += 1
        elif j == len(flow) or (i < len(old_flow) and old_flow[i] < flow[j]):
            differ_s[old_src[i]] = min(differ_s[old_src[i]], max(old_start_s[i], from_s))
            i += 1
        elif i == len(old_flow) or flow[j] < old_flow[i] or end_s[j] - start_s[j] <= tolerance_s:
            # Even the shortest new row counts if nothing else would carry it: it may be a whole tiny flow.
            differ_s[src[j]] = min(differ_s[src[j]], start_s[j])
            j += 1
        else:
            begun_s = max(old_start_s[i], from_s)
            if abs(begun_s - start_s[j]) > tolerance_s or abs(old_rate[i] - rate[j]) > 1e-9 * rate[j]:
                differ_s[src[j]] = min(differ_s[src[j]], begun_s, start_s[j])
            elif abs(old_end_s[i] - end_s[j]) > tolerance_s:
                differ_s[src[j]] = min(differ_s[src[j]], old_end_s[i], end_s[j])
            i += 1
            j += 1
