"""How far ahead a plan must start for its timetables to arrive in time. All times here are wall seconds."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable

_QUANTILE = 0.85
_FIRST_PLAN_S, _FIRST_FLOW_S, _FIRST_DELAY_S, _FIRST_MESSAGE_S = 0.004, 2e-7, 0.002, 2e-4
_REMEMBER_WORST_S = 30.0
_HEAD = 4  # a timetable this early in its round has hardly queued behind the others


class Lead:
    """Learns from recent rounds what planning takes, and what delivery takes.

    Too short a lead costs missed slots and a new plan. Too long a lead delays every arrival.
    """

    def __init__(self) -> None:
        self._planning_s: dict[str, dict[int, deque[float]]] = defaultdict(dict)
        self._delay_s: deque[float] = deque([_FIRST_DELAY_S], maxlen=48)
        self._message_s: deque[float] = deque([_FIRST_MESSAGE_S], maxlen=1024)
        self.worst_delivery_s = 0.0
        """The slowest recent delivery. One slow agent must not set the lead, but must get slots in time."""
        self._worst_at_s = 0.0

    def observe_plan(self, flows: int, wall_s: float, *, kind: str) -> None:
        self._planning_s[kind].setdefault(_size_class(flows), deque(maxlen=16)).append(wall_s)

    def observe_delivery(self, position: int, wall_s: float, at_s: float) -> None:
        """A timetable, the `position`th of its round, took this long to reach its agent."""
        if wall_s > self.worst_delivery_s / 2 or at_s > self._worst_at_s + _REMEMBER_WORST_S:
            self.worst_delivery_s, self._worst_at_s = max(wall_s, self.worst_delivery_s / 2), at_s
        if position < _HEAD:
            self._delay_s.append(max(wall_s, 0.0))
        elif position % _HEAD == 0:
            self._message_s.append(max(wall_s - min(self._delay_s), 0.0) / position)

    def planning_s(self, flows: int, *, kind: str) -> float:
        size, samples = _size_class(flows), self._planning_s[kind] or self._planning_s["hurried"]
        if not samples:
            return _FIRST_PLAN_S + _FIRST_FLOW_S * flows
        nearest = min(samples, key=lambda known: abs(known - size))
        return _high(samples[nearest]) * 2.0 ** max(size - nearest, 0)

    def delivery_s(self, agents: int) -> float:
        queueing_s = _high(self._message_s) * (agents - _HEAD) if agents > _HEAD else 0.0
        return _high(self._delay_s) + queueing_s


def _size_class(flows: int) -> int:
    return (flows // 2048).bit_length()


def _high(samples: Iterable[float]) -> float:
    ordered = sorted(samples)
    return ordered[int(_QUANTILE * len(ordered))]
