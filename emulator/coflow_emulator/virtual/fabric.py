"""A coordinator, its agents and one client, joined on the virtual clock."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from coflow_coordinator.coordinator import Coordinator, Effects
from coflow_coordinator.flow_list import Entry
from coflow_coordinator.settings import Settings
from coflow_coordinator.traffic import Traffic
from coflow_emulator.virtual.clock import Action, Clock
from coflow_emulator.virtual.hub import VirtualHub
from coflow_emulator.virtual.ledger import Ledger, surviving
from coflow_emulator.virtual.model import Network, Timing
from coflow_emulator.virtual.rack import VirtualRack
from coflow_emulator.virtual.stream import Stream
from coflow_proto import client
from coflow_proto.client_wire import decode_coflow, encode_status
from coflow_proto.messages import CoflowStatus, Records
from coflow_proto.v1 import coordinator_pb2 as pb


class Fabric:
    """Each port in `skew_s` has a rack of its own, with that clock. The others share one."""

    def __init__(
        self, settings: Settings, network: Network, timing: Timing, skew_s: Mapping[int, float]
    ) -> None:
        self.clock, self.traffic = Clock(), Traffic()
        self.news: list[CoflowStatus] = []
        """What the client has been told: the answers to its submissions, and each end."""
        self.ends: list[CoflowStatus] = []
        self.racks: dict[int, VirtualRack] = {}
        self._settings, self._network, self._timing = settings, network, timing
        self._by_address: dict[str, VirtualRack] = {}
        self._ledgers: list[Ledger] = []
        self._waiting: list[tuple[float, Action]] = []
        self.hub = self._start_hub()
        for port, ahead_s in skew_s.items():
            self._start_rack([port], ahead_s)
        if shared := [port for port in range(settings.ports) if port not in skew_s]:
            self._start_rack(shared, 0.0)

    @property
    def now_s(self) -> float:
        """The workload's clock, which starts once every agent has attached."""
        now_s = self.hub.coordinator.now_s(self.clock.wall_s)
        return -math.inf if now_s is None else now_s

    def at(self, time_s: float, action: Action) -> None:
        """Do something at a time on the workload's clock."""
        if (origin_wall_s := self.hub.coordinator.origin_wall_s) is None:
            self._waiting.append((time_s, action))
            return
        wall_s = origin_wall_s + time_s / self._settings.speed
        while (wall_s - origin_wall_s) * self._settings.speed < time_s:
            wall_s = math.nextafter(wall_s, math.inf)
        self.clock.at(wall_s, action)

    def submit(self, coflows: Sequence[client.Submission]) -> None:
        self.clock.after(self._network.one_way_s(), partial(self._take_submission, coflows))

    def cancel(self, coflow_id: str) -> None:
        """The coflow's submission must have been answered."""
        self.clock.after(self._network.one_way_s(), partial(self._take_cancel, coflow_id))

    def kill_agent(self, port: int, down_wall_s: float) -> None:
        """Kill the port's rack, unless it is dead, and start a new one at another address."""
        if (rack := self.racks[port]).alive:
            rack.kill()
            del self._by_address[rack.address]
            self.clock.after(down_wall_s, partial(self._start_rack, list(rack.agents), rack.skew_s))

    def read_meters(self) -> None:
        """Keeps memory down, since a flow's ticks are merged when they are read."""
        for ledger in self._ledgers:
            ledger.read()

    def measured(self) -> list[Records]:
        return surviving(self._ledgers)

    def status(self) -> client.FabricStatus:
        coordinator, traffic = self.hub.coordinator, self.traffic
        return client.FabricStatus(
            policy=self._settings.policy.name,
            ports=self._settings.ports,
            down_ports=tuple(np.flatnonzero(coordinator.roster.down).tolist()),
            now_s=coordinator.now_s(self.clock.wall_s),
            speed=self._settings.speed,
            active_coflows=len(coordinator.flows.entries),
            completed_coflows=coordinator.completed,
            delivered_mb=coordinator.flows.delivered_mb,
            traffic=tuple(
                client.Traffic(kind, way, count, traffic.bytes[kind, way])
                for (kind, way), count in sorted(traffic.messages.items())
            ),
            costs=dict(sorted(coordinator.costs.items())),
        )

    def _start_hub(self) -> VirtualHub:
        coordinator = Coordinator(self._settings, self.clock.wall_s)
        return VirtualHub(coordinator, self.clock, self._timing, self.traffic, self._observe)

    def _start_rack(self, ports: Sequence[int], skew_s: float) -> None:
        # As long as a real address, since it counts in the bytes.
        address = f"virtual:{len(self._ledgers):07}"
        ledger = Ledger(ports, successor=ports[0] in self.racks)
        self._ledgers.append(ledger)
        rack = self._by_address[address] = VirtualRack(
            ledger, address, skew_s, self.clock, self._timing, dial=self._dial, carry=self._carry
        )
        self.racks.update(dict.fromkeys(ports, rack))

    def _observe(self, effects: Effects) -> None:
        self.news += effects.ended
        self.ends += effects.ended
        if self._waiting and self.hub.coordinator.origin_wall_s is not None:
            waiting, self._waiting = self._waiting, []
            for time_s, action in waiting:
                self.at(time_s, action)

    def _dial(self, rack: VirtualRack, port: int) -> Stream | None:
        if not self.hub.alive:
            return None
        stream = Stream(self.clock, self._network, port, self.hub, rack)
        self.hub.accept(stream)
        return stream

    def _carry(self, address: str, bursts: Records) -> None:
        if rack := self._by_address.get(address):
            for delay_s in self._network.data_s(bursts):
                self.clock.after(delay_s, partial(rack.take_data, bursts))

    def _take_cancel(self, coflow_id: str) -> None:
        if not self.hub.alive:
            self.clock.after(self._timing.reconnect_s, partial(self.cancel, coflow_id))
            return
        self.hub.coordinator.cancel(coflow_id, self.clock.wall_s)
        self.hub.flush()

    def _take_submission(self, coflows: Sequence[client.Submission]) -> None:
        if not self.hub.alive:
            self.clock.after(self._timing.reconnect_s, partial(self.submit, coflows))
            return
        settings, request = self._settings, pb.SubmitRequest.FromString(b"".join(coflows))
        links = {"send_mb_per_s": settings.send_mb_per_s, "receive_mb_per_s": settings.receive_mb_per_s}
        entries = [
            Entry.prepare(
                decode_coflow(coflow, now_s=max(self.now_s, 0.0), **links),
                settings.policy,
                coflow.SerializeToString(deterministic=True),
            )
            for coflow in request.coflows
        ]
        statuses = self.hub.coordinator.submit(entries, self.clock.wall_s)
        self.traffic.count("submit", "in", request.ByteSize())
        self.traffic.count(
            "submit", "out", pb.SubmitResponse(coflows=map(encode_status, statuses)).ByteSize()
        )
        self.news += statuses
        self.hub.flush()
