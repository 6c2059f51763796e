"""Sincronia's order against a literal version."""

import numpy as np
import pytest

from coflow.lp.bssi import bssi_order
from tests.core.lp.instances import dense_loads_s, instance


def literal_order(load_s, weight):
    weight, left, order = weight.copy(), list(np.flatnonzero(load_s.any(axis=1))), []
    while left:
        on_bottleneck_s = load_s[:, load_s[left].sum(axis=0).argmax()]
        last = min(
            (k for k in reversed(left) if on_bottleneck_s[k] > 0),
            key=lambda k: weight[k] / on_bottleneck_s[k],
        )
        weight = np.maximum(weight - weight[last] / on_bottleneck_s[last] * on_bottleneck_s, 0)
        left.remove(last)
        order.insert(0, last)
    return [*np.flatnonzero(~load_s.any(axis=1)), *order]


@pytest.mark.parametrize("kind", ["plain", "ties", "zero sizes", "zero weights", "unequal links"])
@pytest.mark.parametrize("decades", [0, 24])
def test_the_order_equals_the_literal_one(kind, decades):
    for seed in range(8):
        workload = instance(kind, seed, coflows=20, decades=decades)
        expected = literal_order(dense_loads_s(workload), workload.weight)
        assert bssi_order(workload.loads(), workload.weight).tolist() == expected
