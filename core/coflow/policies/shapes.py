"""What the baselines rank by. Each function gives one number for each active coflow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from coflow.arrays import Floats, Ints
from coflow.policies.base import Active


def longest_flow_mb(active: Active) -> Floats:
    """The original size of the largest flow."""
    return np.array([active._workload.size_mb[flows].max() for flows in _flows(active)])


def narrower_side(active: Active) -> Ints:
    """The number of senders or of receivers, whichever is smaller."""
    sides = active._workload.src, active._workload.dst
    return np.array([min(len(np.unique(side[flows])) for side in sides) for flows in _flows(active)])


def remaining_mb(active: Active) -> Floats:
    """What all the flows together have left."""
    loads, capacity = active.remaining_loads, active._workload.link_mb_per_s
    owner = np.repeat(np.arange(loads.coflows), np.diff(loads.start))
    return np.bincount(owner, loads.load_s * capacity[loads.link], loads.coflows) / 2


def sent_mb(active: Active) -> Floats:
    """What has been delivered. As a difference, it holds in a plan that starts from the middle of a run."""
    total_mb: Floats = np.array([active._workload.size_mb[flows].sum() for flows in _flows(active)])
    return total_mb - remaining_mb(active)


def _flows(active: Active) -> Iterator[slice]:
    start = active._workload.flow_start
    return map(slice, start[active._coflows].tolist(), start[active._coflows + 1].tolist())
