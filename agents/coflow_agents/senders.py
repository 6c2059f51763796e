"""The sending halves of some servers: each follows its slots, through its own link."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from coflow_agents.bursts import NO_BURSTS, Bursts, join_records
from coflow_agents.links import Links
from coflow_proto.messages import SLOT, Records


class Senders:
    """A sender sends in each slot that it held when the slot's time came, and in no other."""

    def __init__(self, count: int) -> None:
        self.links = Links(count)
        self._slots = NO_BURSTS
        self._taken: list[tuple[int, Records, float, float]] = []
        self._sent_through_s = -math.inf

    def follow(self, link: int, slots: Records, from_s: float, now_s: float) -> None:
        """Switch to new slots at `from_s`, or now if that has passed: the old ones ran in the meantime."""
        # Only noted here, so that one host's timetable does not hold up the next one's.
        self._taken.append((link, slots, from_s, max(from_s, now_s, self._sent_through_s)))

    def transmit(self, now_s: float) -> Bursts:
        """What has left the links since the last call, and a burst at rate 0 for each slot missed."""
        missed = self._switch() if self._taken else NO_BURSTS
        since_s, self._sent_through_s = self._sent_through_s, max(self._sent_through_s, now_s)
        slots = self._slots
        if not len(slots):
            return missed
        ahead = slots.end_s > since_s
        due = slots.take(ahead & (slots.start_s < now_s)).between(since_s, now_s)
        if 2 * np.count_nonzero(ahead) < len(slots):
            self._slots = slots.take(ahead)
        self.links.forget(math.inf)
        sent = Bursts.join([self.links.carry(due), missed])
        return sent.take(np.argsort(sent.start_s, kind="stable"))

    def _switch(self) -> Bursts:
        """Bring in the timetables just taken, and return the slots that they came too late for."""
        taken, self._taken = self._taken, []
        replaced_s, until_s = np.full(len(self.links.mb_per_s), math.inf), []
        for link, _, _, switch_s in reversed(taken):
            until_s.append(replaced_s[link])
            replaced_s[link] = min(replaced_s[link], switch_s)
        links, records, from_s, switches_s = zip(*taken, strict=True)
        counts = [len(slots) for slots in records]
        new = Bursts.unpack(join_records(records, SLOT), np.repeat(links, counts))
        switch_at_s = np.repeat(switches_s, counts)
        old = self._slots.between(self._sent_through_s, replaced_s[self._slots.link])
        self._slots = Bursts.join([old, new.between(switch_at_s, np.repeat(until_s[::-1], counts))])
        if from_s == switches_s:
            return NO_BURSTS
        # Before `from_s` the old slots were meant to run, so nothing was missed there.
        missed = new.between(np.repeat(from_s, counts), switch_at_s)
        return replace(missed, rate=np.zeros(len(missed)))
