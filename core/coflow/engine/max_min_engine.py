"""The engine that gives every ready flow its max-min fair rate at every moment."""

from __future__ import annotations

import math

import numpy as np

from coflow.arrays import Floats, Ints
from coflow.engine import Start, max_min_kernel, rate_kernel
from coflow.engine.max_min_kernel import Pairs, Rows
from coflow.engine.rate_engine import RateEngine
from coflow.segments import Segments

_SPARE_ROWS = 1 << 18


class MaxMinEngine(RateEngine):
    """Holds and releases flows as a `RateEngine` does, but sets rates itself, and ignores the order."""

    def __init__(self, start: Start) -> None:
        super().__init__(start, lambda state, order: None)
        state, links = self._state, len(self._state.capacity)
        ends, pair = np.unique(state.src.astype(np.int64) * links + state.dst, return_inverse=True)
        self._pair, (self._src, self._dst) = pair.astype(np.uint32), np.divmod(ends, links)
        self._by_receiver = self._dst.argsort(kind="stable")
        self._owner = start.workload.coflow.astype(np.int64)

    @property
    def stalled(self) -> bool:
        return len(self._late_flows) == 0 and not (self._active & self._ready).any()

    def advance(self, until_s: float) -> tuple[Ints, Floats]:
        done = np.empty(0, np.int64)
        while not len(done) and self.now_s < until_s:
            sending = np.flatnonzero(self._active & self._ready)
            end_s = min(until_s, float(self._late_s[0]))
            if len(sending):
                end_s = self._share(sending, end_s)
            if end_s == math.inf:
                self._ready[sending] = False  # they would outlast the clock
                self._holds[sending] = True
                break
            drained = np.empty(len(sending), np.bool_)
            rate_kernel.move(self._state, sending, 0.0, 0.0, drained)  # only to sum the loads
            done = self._reach(end_s, sending[drained])
        return done, np.full(len(done), self.now_s)

    def _share(self, sending: Ints, until_s: float) -> float:
        """Run these coflows until one runs out of ready flows, at most. Returns the time reached."""
        left_mb, waiting = self._state.left_mb, np.zeros(len(self._active), np.int64)
        pairs = self._gather(sending, waiting)
        room = 2 * len(pairs.flow) + _SPARE_ROWS if self._start.record else 0
        rows = Rows(
            flow=np.empty(room, np.int64),
            start_s=np.empty(room),
            end_s=np.empty(room),
            rate=np.empty(room),
            open_s=np.full(len(pairs.rate), self.now_s),
            open_rate=np.zeros(len(pairs.rate)),
            written=np.zeros(1, np.int64),
        )
        end_s = max_min_kernel.run(pairs, rows, left_mb, self._owner, waiting, self.now_s, until_s)
        if written := int(rows.written[0]):
            self._count_rows(written)
            columns = (column[:written].copy() for column in (rows.start_s, rows.end_s, rows.rate))
            self._recorded.append(Segments(self._start.ranked_flows[rows.flow[:written]], *columns))
        return end_s

    def _gather(self, sending: Ints, waiting: Ints) -> Pairs:
        """Group these coflows' ready flows by port pair."""
        state, count = self._state, np.zeros(len(self._src), np.int64)
        flows = state.first_flow, sending, state.left_mb, self._pair
        max_min_kernel.count_flows(*flows, count)
        slot, used = count.cumsum() - count, count > 0
        forth, back = np.flatnonzero(used), self._by_receiver[used[self._by_receiver]]
        near = np.concatenate([self._src[forth], self._dst[back]])
        far = np.concatenate([self._dst[forth], self._src[back]])
        first_edge = np.flatnonzero(np.diff(near, prepend=-1))
        links = near[first_edge]
        number, back_edge = np.empty(len(state.capacity), np.uint32), np.empty(len(count), np.uint32)
        number[links], back_edge[back] = np.arange(len(links)), np.arange(len(forth), len(near))
        edge_count, slots = np.concatenate([count[forth], count[back]]).astype(np.float64), int(count.sum())
        pairs = Pairs(
            senders=int(links.searchsorted(len(state.capacity) // 2)),
            capacity=state.capacity[links],
            crossing=np.add.reduceat(edge_count, first_edge),
            first_edge=np.append(first_edge, len(near)).astype(np.uint32),
            far_link=number[far],
            count=edge_count,
            back_edge=back_edge[forth],
            first_slot=slot[forth],
            flow=np.empty(slots, np.uint32),
            due_mb=np.empty(slots),
            least_mb=np.empty(len(forth)),
            served_mb=np.zeros(len(forth)),
            rate=np.empty(len(forth)),
            level=np.empty(len(links)),
            free=np.empty(len(links)),
            rising=np.empty(len(links)),
        )
        max_min_kernel.seat_flows(*flows, slot, pairs, waiting)
        np.minimum.reduceat(pairs.due_mb, pairs.first_slot, out=pairs.least_mb)
        return pairs
