"""Gathers what the agents measured into a result. It does no I/O, and never sees a plan."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from coflow.fairness import unfairness_s
from coflow.result import Result
from coflow.segments import Segments
from coflow.workload import Workload
from coflow_proto.messages import KEY_SHIFT, CoflowStatus, Records


class Measurements:
    def __init__(self, workload: Workload) -> None:
        self.completed = 0
        self.delivered_mb = 0.0
        self._workload = workload
        self._index = {name: k for k, name in enumerate(workload.ids)}
        self._key = np.full(workload.coflows, -1)
        self._completion_s = np.full(workload.coflows, np.nan)
        self._measured: list[Records] = []

    def note(self, statuses: Iterable[CoflowStatus]) -> None:
        """Take the coordinator's news. Coflows that others submitted to the same fabric are left out."""
        for status in statuses:
            if (k := self._index.get(status.id)) is None:
                continue
            self._key[k] = status.key
            if status.completion_s is not None and np.isnan(self._completion_s[k]):
                self._completion_s[k] = status.completion_s
                self.completed += 1

    def add(self, measured: Records) -> None:
        """Take SLOT records from the receivers."""
        if len(measured):
            self._measured.append(measured)
            self.delivered_mb += float((measured["end_s"] - measured["start_s"]) @ measured["rate_mb_per_s"])

    def result(self, policy: str) -> Result:
        """The run's result. It can be made once: the records are given up as they are converted."""
        by_key = np.argsort(self._key)
        keys, first_flow = self._key[by_key], self._workload.flow_start[by_key]
        parts = []
        while self._measured:
            records = self._measured.pop()
            key = records["flow"] >> KEY_SHIFT
            at = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            flow = first_flow[at] + records["flow"] - (key << KEY_SHIFT)
            part = Segments(flow, records["start_s"], records["end_s"], records["rate_mb_per_s"])
            parts.append(part.take(keys[at] == key))
        segments = Segments.join(parts[::-1])
        del parts
        return Result(
            workload=self._workload,
            policy=policy,
            completion_s=self._completion_s,
            delivered_mb=float(segments.mb.sum()),
            unfairness_s=unfairness_s(self._workload, segments, self._completion_s),
            segments=segments,
        )
