"""Workloads and results as the plain values that `--json` prints and `summary.json` holds."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from coflow.result import Result
from coflow.workload import Workload

# "007" would lose its zeros as a number, and past 15 digits other JSON readers round.
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def describe(workload: Workload) -> dict[str, Any]:
    """A workload's counts and totals."""
    return {
        **_counts(workload),
        "total_mb": float(workload.size_mb.sum()),
        "total_weight": float(workload.weight.sum()),
        "last_release_s": float(workload.flow_releases().max()),
    }


def summarize(result: Result) -> dict[str, Any]:
    """A run's figures. Statistics are over the coflows that finished, and None if none did."""
    workload = result.workload
    finished = ~np.isnan(result.completion_s)
    completion_s = result.completion_s[finished]
    cct_s = completion_s - workload.release_s[finished]
    some = bool(finished.any())
    numbered = all(map(_PLAIN_INTEGER.fullmatch, workload.ids))
    rows = zip(workload.ids, workload.weight, workload.release_s, result.completion_s, strict=True)
    summary = {
        "policy": result.policy,
        **_counts(workload),
        "completed": len(completion_s),
        "partial": not finished.all(),
        "delivered_mb": result.delivered_mb,
        "total_weighted_completion_s": workload.weight[finished] @ completion_s if some else None,
        "mean_completion_s": completion_s.mean() if some else None,
        "mean_cct_s": cct_s.mean() if some else None,
        "p95_cct_s": np.percentile(cct_s, 95) if some else None,
        "makespan_s": completion_s.max() if some else None,
        "unfairness_s": result.unfairness_s,
        "details": result.details,
        "per_coflow": [
            {"id": int(name) if numbered else name, "weight": weight, "release_s": start, "completion_s": end}
            for name, weight, start, end in rows
        ],
    }
    return {key: _plain(value) for key, value in summary.items()}


def to_json(values: Mapping[str, Any]) -> str:
    """Strict JSON on one line, with null for a number that is not finite."""
    return json.dumps(_plain(values), allow_nan=False)


def _counts(workload: Workload) -> dict[str, int]:
    return {"ports": workload.ports, "coflows": workload.coflows, "flows": workload.flows}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
