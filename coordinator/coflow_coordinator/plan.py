"""One round of planning, as a pure function of a snapshot, so that it can run on another thread."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from coflow.arrays import Bools, Floats, Int32s
from coflow.planning import Outlook, look_ahead
from coflow.policies import Decision, Policy
from coflow_coordinator.flow_list import Snapshot
from coflow_coordinator.prediction import predict
from coflow_coordinator.slots import TOLERANCE_S, Slots
from coflow_proto.messages import EXPECTED, KEY_SHIFT, Records


@dataclass(frozen=True, eq=False)
class ByPort:
    """Records grouped by the port that they are for."""

    records: Records
    start: list[int]

    @staticmethod
    def group(records: Records, port: Int32s, ports: int) -> ByPort:
        order = np.argsort(port.astype(np.min_scalar_type(ports)), kind="stable")
        return ByPort(records.take(order), [0, *np.bincount(port, minlength=ports).cumsum().tolist()])

    def __getitem__(self, port: int) -> Records:
        return self.records[self.start[port] : self.start[port + 1]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """What to send. `ports` get a timetable, the most urgent first."""

    job: PlanJob
    outlook: Outlook
    ports: list[int]
    needed_by_s: Floats
    """For each port, when its old timetable goes wrong."""
    slots: ByPort
    expected: ByPort
    held: Slots
    declined: bool
    """Whether a patch was asked for and would not do. Nothing is to be sent, but the decision stands."""
    good_until_s: float
    """When the first timetable goes wrong or runs out, after these have been sent."""
    completion_s: Mapping[int, float]
    """By key, for the coflows that were planned: when they should complete, or inf beyond the horizon."""
    displaced: frozenset[int]
    """The keys of coflows that gave way to a patch, and got nothing in return."""
    wall_s: float


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanJob:
    """Plans from `from_s`, a little ahead of the present, to `until_s`."""

    flows: Snapshot
    policy: Policy
    last: Outlook | None
    held: Slots
    from_s: float
    until_s: float
    down: Bools
    lost_before_s: Floats
    """For each port: what it sent or received before this time and has not been reported, never will be."""
    announce_from_key: int
    resync: Bools
    """Ports that get a timetable and all their inbound flows, whatever they seem to hold."""
    refresh: Bools
    """Ports that get a timetable if they have anything to send."""
    patch: bool = False
    """Whether to plan only the new coflows and those ahead of them, and cut other slots out of their way.

    In list scheduling no flow affects a better one, so those coflows get just what a whole plan would give
    them, while only the few senders that they touch need a timetable.
    """

    def run(self) -> Plan:
        began_s, flows, ports = time.perf_counter(), self.flows, self.flows.workload.ports
        held, remaining_mb = predict(flows, self.held, self.from_s, self.down, self.lost_before_s)
        previous = None if self.last is None else self.last.decision_at(self.from_s)
        outlook = self._look_ahead(flows, remaining_mb, previous, self.from_s if self.patch else self.until_s)
        planned, displaced, declined = (flows, outlook), frozenset[int](), False
        if not self.patch:
            new = _slots(*planned)
        elif (chosen := self._ahead_of_arrivals(decision := outlook.decision_at(self.from_s))) is None:
            new, declined = Slots(), True
        else:
            few, left_mb = flows.select(chosen), remaining_mb[np.repeat(chosen, flows.workload.width)]
            planned = few, self._look_ahead(few, left_mb, decision, self.until_s)
            first = _slots(*planned)
            rest = held.take(
                (held.end_s > self.from_s) & np.isin(held.flow >> KEY_SHIFT, flows.keys[~chosen])
            )
            rest, losers = replace(rest, start_s=np.maximum(rest.start_s, self.from_s)).giving_way_to(
                first, ports
            )
            new, displaced = rest.then(first), frozenset(np.unique(losers >> KEY_SHIFT).tolist())

        needed_by_s = held.differ_at_s(new, self.from_s, ports)
        expected = self._announcements()
        # A change that is far off can wait: the next plan may well change it again.
        soon_s = self.until_s - 2 * TOLERANCE_S if self.patch else (self.from_s + self.until_s) / 2
        send = (needed_by_s < soon_s) | self.resync | (np.diff(expected.start) > 0)
        if self.refresh.any():
            send[new.src] |= self.refresh[new.src]
        send &= ~self.down & (not declined)
        chosen_ports, sent = np.flatnonzero(send), new.take(send[new.src])
        return Plan(
            job=self,
            outlook=outlook,
            ports=chosen_ports[np.argsort(needed_by_s[send], kind="stable")].tolist(),
            needed_by_s=needed_by_s,
            slots=ByPort.group(sent.pack(), sent.src, ports),
            expected=expected,
            held=held.replaced(sent, send, self.from_s),
            declined=declined,
            good_until_s=float(needed_by_s[~send].min(initial=self.until_s)),
            completion_s=dict(zip(planned[0].keys.tolist(), planned[1].completion_s.tolist(), strict=True)),
            displaced=displaced,
            wall_s=time.perf_counter() - began_s,
        )

    def _look_ahead(
        self, flows: Snapshot, remaining_mb: Floats, previous: Decision | None, until_s: float
    ) -> Outlook:
        return look_ahead(
            flows.workload,
            self.policy,
            flow_order=flows.flow_order,
            remaining_mb=remaining_mb,
            start_s=self.from_s,
            until_s=until_s,
            previous=previous,
            down=self.down if self.down.any() else None,
        )

    def _ahead_of_arrivals(self, decision: Decision | None) -> Bools | None:
        """The new coflows and all that outrank one, if that is few enough for a patch."""
        if decision is None or not is_lasting(decision):
            return None
        workload, new = self.flows.workload, self.flows.keys >= self.announce_from_key
        place = {name: place for place, name in enumerate(decision.order)}
        rank = np.array([place.get(name, -1) for name in workload.ids])
        chosen: Bools = new | ((rank >= 0) & (rank <= rank[new].max(initial=-1)))
        return chosen if 0 < 2 * workload.width[chosen].sum() <= workload.flows else None

    def _announcements(self) -> ByPort:
        flows, workload = self.flows, self.flows.workload
        first = int(workload.flow_start[flows.keys.searchsorted(self.announce_from_key)])
        chosen = np.arange(first, workload.flows)
        if self.resync.any():
            chosen = np.concatenate([np.flatnonzero(self.resync[workload.dst[:first]]), chosen])
        records = np.empty(len(chosen), EXPECTED)
        records["flow"], records["size_mb"] = flows.flow_ids(chosen), workload.size_mb[chosen]
        records["delivered_mb"], records["through_s"] = flows.delivered_mb[chosen], flows.through_s[chosen]
        return ByPort.group(records, workload.dst[chosen], workload.ports)


def is_lasting(decision: Decision) -> bool:
    """Whether only an arrival can change it."""
    return decision.expires_s == math.inf and not decision.until_completion


def _slots(flows: Snapshot, outlook: Outlook) -> Slots:
    rows = outlook.segments.take(np.argsort(outlook.segments.flow, kind="stable"))
    ends = flows.workload.src[rows.flow], flows.workload.dst[rows.flow]
    return Slots(flows.flow_ids(rows.flow), *ends, rows.start_s, rows.end_s, rows.rate_mb_per_s)
