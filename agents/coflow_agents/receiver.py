"""The receiving half of a server: meters what arrives, and is the only judge of what was delivered."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np

from coflow_agents.link import Link
from coflow_proto.messages import KEY_SHIFT, SLACK_S, TOTAL, Burst, Records

MAX_PARKED_BURSTS = 100_000


class _Inbound:
    __slots__ = ("delivered_mb", "size_mb", "through_s")

    def __init__(self, size_mb: float, delivered_mb: float, through_s: float) -> None:
        self.size_mb = size_mb
        self.delivered_mb = delivered_mb
        self.through_s = through_s


class Receiver:
    """Keeps a cumulative total for each flow that it was told to expect.

    Each flow's bursts are taken in time order and once: any part before the flow's `through_s` is ignored.
    """

    def __init__(self, mb_per_s: float, *, record: bool = False) -> None:
        self._link = Link(mb_per_s)
        self._slack_mb = mb_per_s * SLACK_S
        self._flows: dict[int, _Inbound] = {}
        self._coflows: dict[int, list[int]] = {}
        self._unfinished: Counter[int] = Counter()
        self._announced: list[Records] = []
        self._parked: list[Burst] = []
        self._record = record
        self._changed: set[int] = set()
        self._short: set[int] = set()
        self.inbox: list[Burst] = []
        self.measured: list[Burst] = []
        self.urgent = False
        """Whether the coordinator should hear now: this port's part of a coflow is done, or fell short."""

    @property
    def has_work(self) -> bool:
        return bool(self.inbox or self._announced)

    @property
    def has_news(self) -> bool:
        return bool(self._changed)

    def expect(self, records: Records) -> None:
        # Unpacked later, so that a wide coflow does not hold up other hosts' timetables.
        self._announced.append(records)

    def retire(self, keys: Iterable[int]) -> None:
        for key in keys:
            self._announced = [records[records["flow"] >> KEY_SHIFT != key] for records in self._announced]
            self._unfinished.pop(key, None)
            self._short.discard(key)
            for flow in self._coflows.pop(key, ()):
                del self._flows[flow]
                self._changed.discard(flow)

    def resynchronise(self, live: Collection[int]) -> None:
        """Forget coflows that have ended, and report afresh on the rest."""
        self._unpack()
        self.retire(self._coflows.keys() - live)
        self._changed.update(flow for flow, inbound in self._flows.items() if inbound.delivered_mb)
        self.urgent = self.has_news

    def forget(self, before_s: float) -> None:
        self._link.forget(before_s)
        if self._parked:
            self._parked = [burst for burst in self._parked if burst[3] > before_s]

    def meter(self) -> None:
        """Put the inbox through the link and add what passes to the totals."""
        self._unpack()
        offered, missed, seen_through = self._sift()
        carried = self._link.carry(offered)
        if carried is not offered:
            self._note_losses(offered, carried)
        for burst in carried:
            self._credit(burst)
        for flow, _, _, end_s, _ in missed:
            seen_through[flow] = max(end_s, seen_through.get(flow, end_s))
            self._fell_short(flow)
        for flow, through_s in seen_through.items():
            inbound = self._flows[flow]
            if inbound.delivered_mb < inbound.size_mb and through_s > inbound.through_s:
                inbound.through_s = through_s

    def take_news(self) -> tuple[Records, tuple[int, ...]]:
        """The totals of flows that saw data since the last call, and the coflows that fell short."""
        flows = self._flows
        totals = np.array([(f, flows[f].delivered_mb, flows[f].through_s) for f in self._changed], TOTAL)
        short = tuple(sorted(self._short))
        self._changed, self._short, self.urgent = set(), set(), False
        return totals, short

    def _unpack(self) -> None:
        if not self._announced:
            return
        for records in self._announced:
            for flow, size_mb, delivered_mb, through_s in records.tolist():
                if flow not in self._flows:
                    self._flows[flow] = _Inbound(size_mb, delivered_mb, through_s)
                    self._coflows.setdefault(flow >> KEY_SHIFT, []).append(flow)
                    self._unfinished[flow >> KEY_SHIFT] += delivered_mb < size_mb
        self._announced = []
        self.inbox, self._parked = self._parked + self.inbox, []

    def _sift(self) -> tuple[list[Burst], list[Burst], dict[int, float]]:
        """Sort the inbox into new data and missed slots, and find how far each flow's data reaches."""
        offered, missed = [], []
        seen_through: dict[int, float] = {}
        for burst in self.inbox:
            flow, dst, start_s, end_s, rate = burst
            inbound = self._flows.get(flow)
            if inbound is None:
                if len(self._parked) < MAX_PARKED_BURSTS:
                    self._parked.append(burst)
                continue
            # Even for a finished flow: more data means that the report of its end may have been lost.
            self._changed.add(flow)
            if inbound.delivered_mb >= inbound.size_mb:
                continue
            if rate == 0:
                missed.append(burst)
                continue
            through_s = seen_through.get(flow, inbound.through_s)
            if end_s > through_s and end_s > start_s:
                offered.append(burst if start_s >= through_s else (flow, dst, through_s, end_s, rate))
                seen_through[flow] = end_s
        self.inbox = []
        return offered, missed, seen_through

    def _credit(self, burst: Burst) -> None:
        flow, dst, start_s, end_s, rate = burst
        inbound = self._flows[flow]
        left_mb = inbound.size_mb - inbound.delivered_mb
        if left_mb <= 0:
            return
        mb = (end_s - start_s) * rate
        if mb < left_mb - self._slack_mb:
            inbound.delivered_mb += mb
        else:
            end_s = min(end_s, start_s + left_mb / rate)
            inbound.delivered_mb, inbound.through_s = inbound.size_mb, end_s
            self._unfinished[flow >> KEY_SHIFT] -= 1
            self.urgent |= not self._unfinished[flow >> KEY_SHIFT]
        if self._record:
            last = self.measured[-1] if self.measured else None
            if last and last[0] == flow and last[3] == start_s and last[4] == rate:
                start_s = self.measured.pop()[2]
            self.measured.append((flow, dst, start_s, end_s, rate))

    def _note_losses(self, offered: list[Burst], carried: list[Burst]) -> None:
        lost_mb: dict[int, float] = {}
        for sign, bursts in ((1, offered), (-1, carried)):
            for flow, _, start_s, end_s, rate in bursts:
                lost_mb[flow] = lost_mb.get(flow, 0.0) + sign * (end_s - start_s) * rate
        for flow, mb in lost_mb.items():
            if mb > self._slack_mb / 2:
                self._fell_short(flow)

    def _fell_short(self, flow: int) -> None:
        self._short.add(flow >> KEY_SHIFT)
        self.urgent = True
