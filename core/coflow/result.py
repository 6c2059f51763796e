"""What a simulated or live run measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from coflow.arrays import Floats
from coflow.segments import Segments
from coflow.workload import Workload


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of one run. `completion_s` is NaN for a coflow that did not finish."""

    workload: Workload
    policy: str
    completion_s: Floats
    delivered_mb: float
    unfairness_s: float
    segments: Segments | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    """The policy's own figures, such as how many LPs it solved."""
