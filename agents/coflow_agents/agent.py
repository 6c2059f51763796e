"""One server's side of the protocol. No I/O: messages and times go in, messages and bursts come out."""

from __future__ import annotations

import math

from coflow_agents.clock import ClockEstimate
from coflow_agents.receiver import Receiver
from coflow_agents.sender import Sender
from coflow_proto.messages import (
    Burst,
    ClockProbe,
    ClockReply,
    FromAgent,
    Hello,
    PeerError,
    Peers,
    Report,
    Timetable,
    ToAgent,
    Welcome,
)

HELLO_EVERY_S = 2.0
LINK_MEMORY_WALL_S = 10.0
"""How late news of sent data may reach the receiver and still be metered."""

MAX_EARLY_TIMETABLES = 16


class Agent:
    """Follows timetables, meters both of its links and reports what arrived.

    `local_s` is always the agent's own monotonic clock. Agents in one process share `clock` and `addresses`,
    the data address of each port. With `record`, the receiver also keeps every stretch that it measured.
    """

    def __init__(
        self,
        port: int,
        data_address: str,
        *,
        clock: ClockEstimate | None = None,
        addresses: dict[int, str] | None = None,
        record: bool = False,
    ) -> None:
        self.port = port
        self.addresses = {} if addresses is None else addresses
        self._hello = Hello(port, data_address)
        self._clock = clock or ClockEstimate()
        self._record = record
        self._welcome: Welcome | None = None
        self._sender = Sender(0.0)
        self._receiver = Receiver(0.0)
        self._connected = False
        self._welcomed = False
        self._version = 0
        self._early: list[Timetable] = []
        self._receipts: list[tuple[int, float]] = []
        self._hello_at_s = math.inf
        self._report_at_s = -math.inf

    def connect(self, local_s: float) -> list[FromAgent]:
        """A new stream to the coordinator is open: what to send on it first."""
        self._connected, self._welcomed, self._hello_at_s = True, False, local_s
        return self.poll(local_s)

    def disconnect(self) -> None:
        """The stream is gone. The agent goes on with the timetable that it has."""
        self._connected = self._welcomed = False

    def handle(self, message: ToAgent, local_s: float) -> None:
        """Take a message from the coordinator. Raises PeerError if the stream should end."""
        match message:
            case Timetable():
                if self._welcomed and len(self._early) < MAX_EARLY_TIMETABLES:
                    self._early.append(message)
            case Welcome():
                self._take_welcome(message)
            case ClockReply():
                self._clock.observe(message, local_s)
        self._take_timetables(local_s)

    def transmit(self, local_s: float) -> list[Burst]:
        """What this server has sent since the last call, for the bursts' receivers."""
        now_s = self.now_s(local_s)
        return self._sender.transmit(now_s) if now_s is not None and self._sender.next_s < now_s else []

    def deliver(self, burst: Burst) -> None:
        """Take data from a sender. It is metered at the next `poll`."""
        if self._welcome is not None:
            self._receiver.inbox.append(burst)

    def poll(self, local_s: float, *, quiet: bool = False) -> list[FromAgent]:
        """Meter what has been delivered, and return any messages that are due. If `quiet`, they wait."""
        if self._early:
            self._take_timetables(local_s)
        receiver, welcome = self._receiver, self._welcome
        if receiver.has_work:
            receiver.meter()
            now_s = self.now_s(local_s)
            if welcome is not None and now_s is not None:
                receiver.forget(now_s - LINK_MEMORY_WALL_S * welcome.speed)
        if quiet or not self._connected:
            return []
        messages: list[FromAgent] = []
        if self._welcomed and welcome is not None:
            if not (receiver.has_news or self._receipts):
                self._report_at_s = local_s + welcome.report_every_wall_s
            elif receiver.urgent or local_s >= self._report_at_s:
                messages.append(Report(welcome.epoch, *receiver.take_news(), tuple(self._receipts)))
                self._receipts = []
                self._report_at_s = local_s + welcome.report_every_wall_s
        elif local_s >= self._hello_at_s:
            messages.append(self._hello)
            self._hello_at_s = local_s + HELLO_EVERY_S
        if self._clock.take_turn(local_s):
            messages.append(ClockProbe(local_s))
        return messages

    def now_s(self, local_s: float) -> float | None:
        """The workload's clock as this agent reckons it, once it can."""
        if self._welcome is None or self._clock.offset_s is None:
            return None
        return (local_s + self._clock.offset_s - self._welcome.origin_wall_s) * self._welcome.speed

    def take_measured(self) -> list[Burst]:
        """The stretches that the receiver has measured since the last call."""
        measured, self._receiver.measured = self._receiver.measured, []
        return measured

    def _take_welcome(self, welcome: Welcome) -> None:
        if self._welcomed:
            return
        last = self._welcome
        if last is None or welcome.origin_wall_s != last.origin_wall_s:
            self._sender = Sender(welcome.send_mb_per_s)
            self._receiver = Receiver(welcome.receive_mb_per_s, record=self._record)
        elif welcome.epoch < last.epoch:
            raise PeerError(f"the coordinator's epoch {welcome.epoch} is older than {last.epoch}")
        if last is None or (welcome.origin_wall_s, welcome.epoch) != (last.origin_wall_s, last.epoch):
            self._version, self._receipts, self._early = 0, [], []
            self._clock.start_over()
        self._welcome, self._welcomed = welcome, True
        self._receiver.resynchronise(frozenset(welcome.live))
        self._learn(welcome.peers)

    def _take_timetables(self, local_s: float) -> None:
        """The first timetable can overtake the first clock reply, and then waits for it."""
        now_s = self.now_s(local_s)
        if self._welcome is None or now_s is None:
            return
        for timetable in self._early:
            # One that is refused gets no receipt, so the coordinator sends what it held again.
            if timetable.epoch == self._welcome.epoch and timetable.version > self._version:
                self._follow(timetable, now_s)
        self._early.clear()

    def _follow(self, timetable: Timetable, now_s: float) -> None:
        self._version = timetable.version
        self._receipts.append((timetable.version, now_s))
        self._sender.follow(timetable.slots.tolist(), timetable.from_s, now_s)
        self._receiver.retire(timetable.retired)
        if len(timetable.expected):
            self._receiver.expect(timetable.expected)
        self._learn(timetable.peers)

    def _learn(self, peers: Peers) -> None:
        for address, ports in peers.items():
            self.addresses.update(dict.fromkeys(ports, address))
