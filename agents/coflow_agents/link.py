"""A link of fixed capacity, with no buffer."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right

from coflow_proto.messages import Burst

_ROUNDING = 1 + 1e-9


class _Profile:
    """A rate that is constant between breakpoints: `rate[i]` holds from `time_s[i]` to `time_s[i + 1]`."""

    __slots__ = ("rate", "time_s")

    def __init__(self) -> None:
        self.time_s = [-math.inf]
        self.rate = [0.0]

    def add(self, bursts: list[Burst]) -> float:
        """Add the bursts' rates, and return the highest rate that any of them now meets."""
        times, rates, peak = self.time_s, self.rate, 0.0
        for _, _, start_s, end_s, rate in bursts:
            first = self._split(start_s)
            if first == len(times) - 1:
                times.append(end_s)
                rates.append(0.0)
                last = first + 1
            else:
                last = self._split(end_s)
            for i in range(first, last):
                rates[i] = total = rates[i] + rate
                if total > peak:
                    peak = total
        return peak

    def at(self, time_s: float) -> float:
        return self.rate[bisect_right(self.time_s, time_s) - 1]

    def _split(self, time_s: float) -> int:
        i = bisect_left(self.time_s, time_s)
        if i == len(self.time_s) or self.time_s[i] != time_s:
            self.time_s.insert(i, time_s)
            self.rate.insert(i, self.rate[i - 1])
        return i


class Link:
    """Meters bursts against a capacity.

    Bursts describe the recent past and may come in any order. What was carried earlier keeps its room. Bursts
    offered together share what is left in proportion to their rates, and the excess is not carried.
    """

    def __init__(self, mb_per_s: float) -> None:
        self.mb_per_s = mb_per_s
        self._used = _Profile()

    def carry(self, bursts: list[Burst]) -> list[Burst]:
        """What the link lets through: the same list, if all of it fits. Bursts have a positive length."""
        if self._used.add(bursts) <= self.mb_per_s * _ROUNDING:
            return bursts
        offered = _Profile()
        offered.add(bursts)
        times, rates = self._used.time_s, self._used.rate
        carried: list[Burst] = []
        crowded = set()
        for flow, dst, start_s, end_s, rate in bursts:
            for i in range(bisect_left(times, start_s), bisect_left(times, end_s)):
                share = 1.0
                if rates[i] > self.mb_per_s * _ROUNDING:
                    crowded.add(i)
                    share -= (rates[i] - self.mb_per_s) / offered.at(times[i])
                if share > _ROUNDING - 1:
                    carried.append((flow, dst, times[i], times[i + 1], rate * share))
        for i in crowded:
            rates[i] = self.mb_per_s
        return carried

    def forget(self, before_s: float) -> None:
        """Drop old history. The link counts as full back then, so its capacity holds whatever comes late."""
        old = bisect_right(self._used.time_s, before_s) - 1
        if old > 1:
            del self._used.time_s[1:old], self._used.rate[1:old]
            self._used.rate[0] = self.mb_per_s
