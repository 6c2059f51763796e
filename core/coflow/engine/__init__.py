"""Engines move a workload's data through an ideal fabric, in the order that a policy chose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from coflow.arrays import Bools, Floats, Int32s, Ints
from coflow.loads import Loads
from coflow.segments import Segments
from coflow.workload import Workload

# Events closer than this share of the clock's reading are simultaneous, and happen at the last one's time.
TIE = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Start:
    """Where a run begins. Coflow k's part of `flow_order` lists its flows best first, counting from 0."""

    workload: Workload
    flow_order: Int32s
    remaining_mb: Floats
    at_s: float = 0.0
    down: Bools | None = None
    record: bool = False


class Engine(Protocol):
    """One run in progress. Coflows are named by their index in the workload."""

    @property
    def now_s(self) -> float:
        """The engine's clock."""

    @property
    def empty(self) -> Bools:
        """The coflows that start with nothing to wait for. They are never released or ranked."""

    @property
    def original_size_s(self) -> Floats:
        """Every coflow's effective size before anything was sent."""

    @property
    def delivered_mb(self) -> float:
        """What the flows that have finished or paused have moved since the start."""

    def follow(self, order: Ints) -> None:
        """Rank coflows, best first: every released, unfinished one, and any that are still to come."""

    def release(self, coflows: Ints) -> None:
        """Let these ranked coflows send from now on."""

    def advance(self, until_s: float) -> Ints:
        """Run to `until_s`, or to the first completions before it, and return the coflows that completed."""

    def remaining_loads(self, coflows: Ints) -> Loads:
        """What these coflows have left on each link."""

    def remaining_size_s(self, coflows: Ints) -> Floats:
        """The effective size of what these coflows have left."""

    def segments(self) -> Segments:
        """The schedule so far, with each flow's rows in time order, if the start asked for a record."""
