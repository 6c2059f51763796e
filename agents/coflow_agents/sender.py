"""The sending half of a server: follows its slots, through its own link."""

from __future__ import annotations

import math
from operator import itemgetter

from coflow_agents.link import Link
from coflow_proto.messages import Burst

_START = itemgetter(2)


class Sender:
    """Sends in each slot that it held when the slot's time came, and in no other."""

    def __init__(self, mb_per_s: float) -> None:
        self._link = Link(mb_per_s)
        self._slots: list[Burst] = []  # latest first, so that the next one pops off the end
        self._missed: list[Burst] = []
        self._sent_through_s = -math.inf

    @property
    def next_s(self) -> float:
        """When there is next something to transmit."""
        if self._missed:
            return -math.inf
        return self._slots[-1][2] if self._slots else math.inf

    def follow(self, slots: list[Burst], from_s: float, now_s: float) -> None:
        """Switch to new slots at `from_s`, or now if that has passed: the old ones ran in the meantime."""
        switch_s = max(from_s, now_s, self._sent_through_s)
        held = [
            (flow, dst, start_s, min(end_s, switch_s), rate)
            for flow, dst, start_s, end_s, rate in self._slots
            if start_s < switch_s
        ]
        for slot in slots:
            flow, dst, start_s, end_s, rate = slot
            if start_s >= switch_s:
                held.append(slot)
                continue
            # Before `from_s` the old slots were meant to run, so nothing was missed there.
            if max(start_s, from_s) < min(end_s, switch_s):
                self._missed.append((flow, dst, max(start_s, from_s), min(end_s, switch_s), 0.0))
            if end_s > switch_s:
                held.append((flow, dst, switch_s, end_s, rate))
        held.sort(key=_START, reverse=True)
        self._slots = held

    def transmit(self, now_s: float) -> list[Burst]:
        """What has left the link since the last call, then a burst at rate 0 for each slot missed."""
        slots, due, running = self._slots, [], []
        while slots and slots[-1][2] < now_s:
            flow, dst, start_s, end_s, rate = slot = slots.pop()
            if end_s > now_s:
                due.append((flow, dst, start_s, now_s, rate))
                running.append((flow, dst, now_s, end_s, rate))
            elif end_s > start_s:
                due.append(slot)
        slots += running
        self._sent_through_s = max(self._sent_through_s, now_s)
        self._link.forget(due[0][2] if due else -math.inf)
        sent = self._link.carry(due) + self._missed
        self._missed = []
        return sent
