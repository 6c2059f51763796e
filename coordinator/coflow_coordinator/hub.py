"""Drives a coordinator on an event loop: its clock, its planning thread, and the queues to its peers."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor

from coflow_coordinator.coordinator import Coordinator
from coflow_coordinator.metrics import Metrics
from coflow_coordinator.settings import Settings
from coflow_coordinator.traffic import Traffic
from coflow_proto.messages import CoflowStatus, Hello, ToAgent

MAX_QUEUED_MESSAGES = 64
MAX_QUEUED_ENDS = 100_000


class Outbox:
    """The messages on their way to one agent. Closing it ends the task that serves its stream."""

    def __init__(self) -> None:
        self.messages: asyncio.Queue[ToAgent] = asyncio.Queue(MAX_QUEUED_MESSAGES)
        self.closed: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def close(self, reason: str) -> None:
        if not self.closed.done():
            self.closed.set_result(reason)


class Watcher:
    """The ends of coflows that one client has yet to be sent."""

    def __init__(self, ids: Collection[str]) -> None:
        self.ids = frozenset(ids)
        self.ended: list[CoflowStatus] = []
        self.overflowed = False
        self.woken = asyncio.Event()

    def tell(self, ended: list[CoflowStatus]) -> None:
        if len(self.ended) > MAX_QUEUED_ENDS:
            self.overflowed = True
        elif news := [status for status in ended if not self.ids or status.id in self.ids]:
            self.ended += news
            self.woken.set()


class Hub:
    """Whoever changes `coordinator` calls `flush` next. Nothing here ever waits for a peer."""

    def __init__(self, settings: Settings) -> None:
        self._wall_offset_s = time.time() - time.monotonic()
        self.coordinator = Coordinator(settings, self.wall_s())
        self.traffic = Traffic()
        self.metrics = Metrics(self.coordinator, self.traffic, self.wall_s)
        self._outboxes: dict[int, Outbox] = {}
        self._watchers: set[Watcher] = set()
        self._woken = asyncio.Event()
        self._wake_at_wall_s = 0.0

    def wall_s(self) -> float:
        """The time of day, but immune to steps of the system's clock."""
        return time.monotonic() + self._wall_offset_s

    async def run(self) -> None:
        """Plan until cancelled."""
        coordinator, loop = self.coordinator, asyncio.get_running_loop()
        planning = ThreadPoolExecutor(1, "planner")
        try:
            while True:
                if job := coordinator.next_job(self.wall_s()):
                    plan = await loop.run_in_executor(planning, job.run)
                    coordinator.commit(plan, self.wall_s())
                    self.metrics.observe_plan(plan)
                else:
                    self._woken.clear()
                    self._wake_at_wall_s = coordinator.wake_at_wall_s
                    alarm = loop.call_later(self._wake_at_wall_s - self.wall_s(), self._woken.set)
                    await self._woken.wait()
                    alarm.cancel()
                coordinator.tick(self.wall_s())
                self.flush()
        finally:
            planning.shutdown(wait=False)

    def flush(self) -> None:
        effects = self.coordinator.take_effects()
        for port, message in effects.messages:
            if outbox := self._outboxes.get(port):
                try:
                    outbox.messages.put_nowait(message)
                except asyncio.QueueFull:
                    outbox.close("this agent reads too slowly")
        self.metrics.observe(effects)
        if effects.ended:
            for watcher in self._watchers:
                watcher.tell(effects.ended)
        if self.coordinator.wake_at_wall_s < self._wake_at_wall_s:
            self._woken.set()

    @contextlib.contextmanager
    def attached(self, hello: Hello) -> Iterator[Outbox]:
        """Give the port to a new stream for as long as it lasts, taking it from any older one."""
        self.coordinator.attach(hello, self.wall_s())
        if older := self._outboxes.get(hello.port):
            older.close("a newer stream has taken this port")
        outbox = self._outboxes[hello.port] = Outbox()
        try:
            self.flush()
            yield outbox
        finally:
            if self._outboxes.get(hello.port) is outbox:
                del self._outboxes[hello.port]
                self.coordinator.detach(hello.port)
                self.flush()

    @contextlib.contextmanager
    def watching(self, ids: Collection[str]) -> Iterator[Watcher]:
        watcher = Watcher(ids)
        self._watchers.add(watcher)
        try:
            yield watcher
        finally:
            self._watchers.remove(watcher)
