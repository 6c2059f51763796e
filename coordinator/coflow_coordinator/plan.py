"""One round of planning, as a pure function of a snapshot, so that it can run on another thread."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from coflow.arrays import Bools, Floats, Int32s, Ints
from coflow.planning import Outlook, look_ahead
from coflow.policies import Policy
from coflow_coordinator.flow_list import INDEX_MASK, Snapshot
from coflow_coordinator.slots import Slots
from coflow_proto.messages import EXPECTED, KEY_SHIFT, SLACK_S, SLOT, Records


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
    good_until_s: float
    """When the first timetable goes wrong or runs out, after these have been sent."""
    finishing: frozenset[int]
    """The keys of coflows that should complete before the horizon, or have."""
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

    def run(self) -> Plan:
        began_s, workload = time.perf_counter(), self.flows.workload
        held, remaining_mb = self._predict()
        outlook = look_ahead(
            workload,
            self.policy,
            flow_order=self.flows.flow_order,
            remaining_mb=remaining_mb,
            start_s=self.from_s,
            until_s=self.until_s,
            previous=None if self.last is None else self.last.decision_at(self.from_s),
            down=self.down if self.down.any() else None,
        )
        rows = outlook.segments.take(np.argsort(outlook.segments.flow, kind="stable"))
        src = workload.src[rows.flow]
        new = Slots(self.flows.flow_ids(rows.flow), src, rows.start_s, rows.end_s, rows.rate_mb_per_s)
        needed_by_s = held.differ_at_s(new, self.from_s, workload.ports, SLACK_S / 16)
        expected = self._announcements()

        # A change that is far off can wait: the next plan may well change it again.
        send = (needed_by_s < (self.from_s + self.until_s) / 2) | self.resync | (np.diff(expected.start) > 0)
        send[src] |= self.refresh[src]
        send &= ~self.down
        ports = np.flatnonzero(send)
        sent = send[src]
        records = np.empty(np.count_nonzero(sent), SLOT)
        records["flow"], records["dst"] = new.flow[sent], workload.dst[rows.flow[sent]]
        records["start_s"], records["end_s"] = new.start_s[sent], new.end_s[sent]
        records["rate_mb_per_s"] = new.rate[sent]
        return Plan(
            job=self,
            outlook=outlook,
            ports=ports[np.argsort(needed_by_s[ports], kind="stable")].tolist(),
            needed_by_s=needed_by_s,
            slots=ByPort.group(records, src[sent], workload.ports),
            expected=expected,
            held=held.replaced(new, send, self.from_s),
            good_until_s=float(needed_by_s[~send].min(initial=self.until_s)),
            finishing=frozenset(self.flows.keys[outlook.completion_s < np.inf].tolist()),
            wall_s=time.perf_counter() - began_s,
        )

    def _predict(self) -> tuple[Slots, Floats]:
        """The held slots that still matter, and what each flow will have left at `from_s` after them."""
        flows, workload = self.flows, self.flows.workload
        held = self.held.take(~self.down[self.held.src])
        owner = np.minimum(flows.keys.searchsorted(held.flow >> KEY_SHIFT), len(flows.keys) - 1)
        listed = flows.keys[owner] == held.flow >> KEY_SHIFT
        flow: Ints = np.where(listed, workload.flow_start[owner] + (held.flow & INDEX_MASK), 0)
        lost_before_s = np.maximum(self.lost_before_s[held.src], self.lost_before_s[workload.dst[flow]])
        start_s = np.maximum(held.start_s, np.maximum(flows.through_s[flow], lost_before_s))
        remaining_mb = workload.size_mb - flows.delivered_mb
        pending = listed & (remaining_mb[flow] > 0) & (start_s < held.end_s)

        flying = pending & (start_s < self.from_s)
        flying_mb = (np.minimum(held.end_s, self.from_s) - start_s) * held.rate
        np.subtract.at(remaining_mb, flow[flying], flying_mb[flying])
        # The receiver lets off a rounding error. Anything more gets a slot that is long enough to count.
        touched = flow[pending]
        slack_mb = workload.receive_mb_per_s[workload.dst[touched]] * SLACK_S
        left_mb = remaining_mb[touched]
        settled = (left_mb <= slack_mb / 2) & (
            left_mb < workload.size_mb[touched] - flows.delivered_mb[touched]
        )
        remaining_mb[touched[settled]] = 0.0
        tiny = np.flatnonzero((remaining_mb > 0) & (remaining_mb < workload.receive_mb_per_s.max() * SLACK_S))
        least_mb = workload.receive_mb_per_s[workload.dst[tiny]] * SLACK_S
        remaining_mb[tiny] = np.maximum(remaining_mb[tiny], least_mb)

        kept = pending | (held.end_s > self.from_s)
        return replace(held, start_s=np.where(pending, start_s, held.start_s)).take(kept), remaining_mb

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
