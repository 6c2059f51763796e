"""The coordinator's side of the protocol. It does no I/O: events go in, effects and jobs come out."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coflow.errors import InputError
from coflow_coordinator import bypass
from coflow_coordinator.flow_list import Entry, FlowList
from coflow_coordinator.plan import Plan, PlanJob
from coflow_coordinator.planner import Planner
from coflow_coordinator.roster import Roster
from coflow_coordinator.settings import Settings
from coflow_proto.messages import (
    KEY_SHIFT,
    ClockProbe,
    ClockReply,
    CoflowState,
    CoflowStatus,
    FromAgent,
    Hello,
    PeerError,
    Report,
    ToAgent,
    Welcome,
)

START_DELAY_WALL_S = 0.3
"""From the last agent's Hello to a testbed's time 0, in which the agents settle their clocks."""

TICK_WALL_S = 0.5


class IdTakenError(InputError):
    """A coflow's id belongs to one with other content."""


class NoSuchPortError(PeerError):
    """An agent claimed a port that the fabric does not have."""


@dataclass(slots=True)
class Effects:
    """What the caller must do, or may want to know."""

    messages: list[tuple[int, ToAgent]] = field(default_factory=list)
    ended: list[CoflowStatus] = field(default_factory=list)
    lateness_wall_s: list[float] = field(default_factory=list)
    """For each receipt, by how much the timetable came too late; 0 if it was in time."""


class Coordinator:
    """Keeps the flow list and decides who is told what.

    After any call, take the effects, run `next_job` if there is one and hand its plan to `commit`. Call
    `tick` by `wake_at_wall_s`. Only one job is out at a time.
    """

    def __init__(self, settings: Settings, wall_s: float, *, epoch: int = 1) -> None:
        self.settings = settings
        self.flows = FlowList()
        self.roster = Roster(settings.ports)
        self.planner = Planner(settings, self.flows, self.roster)
        self.costs: dict[str, float] = defaultdict(float)
        self.origin_wall_s = None if settings.wait_for_agents else wall_s
        self._epoch = epoch
        self._next_key = 1
        self._keys: dict[str, int] = {}
        self._ended: dict[str, tuple[CoflowStatus, bytes]] = {}
        self._due_s: dict[int, float] = {}  # coflows with nothing left but a flow of size 0 to be released
        self._effects = Effects()
        self._tick_at_wall_s = wall_s

    @property
    def completed(self) -> int:
        return len(self._ended)

    @property
    def wake_at_wall_s(self) -> float:
        if self.origin_wall_s is None:
            return self._tick_at_wall_s
        next_s = min(self.planner.due_s, min(self._due_s.values(), default=math.inf))
        return min(self._tick_at_wall_s, self.origin_wall_s + next_s / self.settings.speed)

    def now_s(self, wall_s: float) -> float | None:
        return None if self.origin_wall_s is None else (wall_s - self.origin_wall_s) * self.settings.speed

    def take_effects(self) -> Effects:
        effects, self._effects = self._effects, Effects()
        return effects

    def attach(self, hello: Hello, wall_s: float) -> None:
        """An agent has opened a stream, or has said Hello again because it got no Welcome."""
        port, ports = hello.port, self.settings.ports
        if port >= ports:
            raise NoSuchPortError(f"port {port} is out of range: this fabric has ports 0 to {ports - 1}")
        self.roster.attach(port, hello.data_address)
        if (now_s := self.now_s(wall_s)) is not None:
            self.roster.resync[port], self.roster.attached_s[port] = True, now_s
            self.planner.disturb()
            self._welcome(port)
        elif not self.roster.down.any():
            self.origin_wall_s = wall_s + START_DELAY_WALL_S + self.planner.lead.delivery_s(ports)
            for each in range(ports):
                self._welcome(each)

    def detach(self, port: int) -> None:
        """The port's stream has ended. Its flows wait for it."""
        self.roster.detach(port)
        self.planner.disturb()

    def receive(self, port: int, message: FromAgent, wall_s: float) -> None:
        """Take a message from an attached agent. Raises PeerError if its stream should end."""
        match message:
            case Report():
                self._take_report(port, message, wall_s)
            case ClockProbe():
                self._effects.messages.append((port, ClockReply(message.local_s, wall_s)))
            case Hello():
                if message.port != port:
                    raise PeerError(f"the stream of port {port} cannot speak for port {message.port}")
                self.attach(message, wall_s)

    def submit(self, entries: Sequence[Entry], wall_s: float) -> list[CoflowStatus]:
        """Add all the coflows or none, and describe each. One that is already known is left as it is."""
        fresh: dict[str, Entry] = {}
        for entry in entries:
            if entry.id in self._keys:
                digest = self.flows.entries[self._keys[entry.id]].digest
            elif entry.id in self._ended:
                digest = self._ended[entry.id][1]
            else:
                digest = fresh.setdefault(entry.id, entry).digest
            if digest != entry.digest:
                raise IdTakenError(f"coflow {entry.id!r} exists with other content: choose another id")
        if fresh:
            keyed = dict(enumerate(fresh.values(), self._next_key))
            self._next_key += len(keyed)
            self.planner.admit(
                [entry for key, entry in keyed.items() if not self._bypass(key, entry, wall_s)]
            )
            self._keys.update((entry.id, key) for key, entry in keyed.items())
            self._finish(self.flows.add(keyed), wall_s)
        return [self.status(entry.id) for entry in entries]

    def status(self, coflow_id: str) -> CoflowStatus:
        """Raises KeyError for an id that was never submitted."""
        if coflow_id in self._keys:
            return self.flows.status(self._keys[coflow_id], self.roster.down)
        return self._ended[coflow_id][0]

    def active(self) -> list[CoflowStatus]:
        return [self.flows.status(key, self.roster.down) for key in self.flows.entries]

    def tick(self, wall_s: float) -> None:
        self._tick_at_wall_s = wall_s + TICK_WALL_S
        if self.roster.expire(wall_s - self.planner.patience_wall_s):
            self.planner.disturb()
        self._finish(list(self._due_s), wall_s)

    def next_job(self, wall_s: float) -> PlanJob | None:
        """The plan to compute now, if one is due."""
        now_s = self.now_s(wall_s)
        return None if now_s is None else self.planner.next_job(now_s)

    def commit(self, plan: Plan, wall_s: float) -> None:
        """Send a finished job's timetables, unless it took so long that it must be done again."""
        now_s = self.now_s(wall_s)
        assert now_s is not None
        self.costs["plans"] += 1
        self.costs["planning_wall_s"] += plan.wall_s
        self.costs["solve_wall_s"] += plan.outlook.solve_s
        details = plan.outlook.details
        for name in "solves", "timed_out_solves":
            self.costs[name] += details[name]
        self.costs["worst_gap"] = max(self.costs["worst_gap"], details["worst_gap"])
        if not self.planner.accept(plan, now_s):
            self.costs["plans_overrun"] += not plan.declined
            return
        self.costs["patches"] += plan.job.patch
        ended = [key for key in plan.job.flows.keys.tolist() if key not in self.flows.entries]
        for position, port in enumerate(plan.ports):
            if self.roster.down[port]:
                continue
            expected = plan.expected[port]
            if ended and len(expected) and (plan.job.resync[port] or ended[-1] >= plan.job.announce_from_key):
                expected = expected[~np.isin(expected["flow"] >> KEY_SHIFT, ended)]
            timetable = self.roster.timetable(
                port,
                epoch=self._epoch,
                from_s=plan.job.from_s,
                slots=plan.slots[port],
                expected=expected,
                wall_s=wall_s,
                position=position,
                needed_by_s=float(plan.needed_by_s[port]),
            )
            self._effects.messages.append((port, timetable))

    def _bypass(self, key: int, entry: Entry, wall_s: float) -> bool:
        """Start a small coflow at once, if it can be."""
        now_s = self.now_s(wall_s)
        if now_s is None or not bypass.qualifies(
            entry, self.settings.bypass_below_mb, now_s, self.roster.down
        ):
            return False
        for position, (port, slots, expected) in enumerate(bypass.parts(key, entry)):
            timetable = self.roster.timetable(
                port,
                epoch=self._epoch,
                from_s=0.0,
                slots=slots,
                expected=expected,
                wall_s=wall_s,
                position=position,
                needed_by_s=math.inf,
                extra=True,
            )
            self._effects.messages.append((port, timetable))
        self.planner.bypass(key, now_s + bypass.PERSISTENCE * entry.size_s)
        self.costs["bypassed"] += 1
        return True

    def _welcome(self, port: int) -> None:
        assert self.origin_wall_s is not None
        settings = self.settings
        welcome = Welcome(
            self._epoch,
            self.origin_wall_s,
            settings.speed,
            float(settings.send_mb_per_s[port]),
            float(settings.receive_mb_per_s[port]),
            settings.report_every_wall_s,
            tuple(self.flows.entries),
            self.roster.all_peers_for(port),
            report_each_flow=settings.control == "reactive",
        )
        self._effects.messages.append((port, welcome))

    def _take_report(self, port: int, report: Report, wall_s: float) -> None:
        if self.origin_wall_s is None:
            raise PeerError("a report before any Welcome")
        completed_flows = self.flows.completed_flows
        self._finish(self.flows.credit(port, report.totals), wall_s)
        self.planner.note_completions(self.flows.completed_flows - completed_flows)
        self.planner.note_shortfall(report.short, (wall_s - self.origin_wall_s) * self.settings.speed)
        speed = self.settings.speed
        for version, received_s in report.receipts if report.epoch == self._epoch else ():
            if sent := self.roster.take_receipt(port, version):
                received_wall_s = min(self.origin_wall_s + received_s / speed, wall_s)
                self.planner.lead.observe_delivery(sent.position, received_wall_s - sent.wall_s, wall_s)
                late_wall_s = max(received_wall_s - self.origin_wall_s - sent.needed_by_s / speed, 0.0)
                self._effects.lateness_wall_s.append(late_wall_s)
                self.costs["timetables_received"] += 1
                self.costs["timetables_late"] += late_wall_s > 0
                self.costs["lateness_wall_s"] += late_wall_s

    def _finish(self, keys: list[int], wall_s: float) -> None:
        """End the coflows that have nothing left to deliver, once their last flow has been released."""
        now_s = self.now_s(wall_s)
        for key in keys:
            released_s = float(self.flows.entries[key].coflow.flow_releases().max())
            if now_s is None or now_s < released_s:
                self._due_s[key] = released_s
                continue
            self._due_s.pop(key, None)
            status = replace(
                self.flows.status(key, self.roster.down),
                state=CoflowState.COMPLETED,
                completion_s=self.flows.last_byte_s(key),
            )
            entry = self.flows.remove(key)
            self.planner.forget(key)
            del self._keys[entry.id]
            self._ended[entry.id] = status, entry.digest
            self.roster.retire(key, entry.receivers.tolist())
            self._effects.ended.append(status)
