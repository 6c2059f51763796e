"""Run a policy on an ideal fabric: exact, event by event, with no delay in deciding."""

from __future__ import annotations

import math
import time

from coflow.engine import Start
from coflow.engine.departures import Departures
from coflow.engine.driver import Driver
from coflow.engine.tally import Tally
from coflow.errors import InputError
from coflow.policies import Policy
from coflow.result import Result
from coflow.workload import Workload


def simulate(workload: Workload, policy: Policy, *, segments: bool = False) -> Result:
    """Run the whole workload, preparing the policy for it first. `segments` keeps the schedule."""
    tally, began_s = Tally(), time.perf_counter()
    policy = policy.prepare(workload)
    tally.add(time.perf_counter() - began_s, policy.preparation)

    order = policy.flow_order(workload)
    start = Start(workload=workload, flow_order=order, remaining_mb=workload.size_mb, record=segments)
    driver = Driver(start, policy, None, tally)
    departures = Departures(workload, driver.engine)
    for _ in driver.run(math.inf, departures):
        pass
    completion_s = driver.completion_s
    if completion_s.max() == math.inf:
        name = workload.ids[completion_s.argmax()]
        raise InputError(f"coflow {name!r} would take longer than a clock can count: check sizes and rates")
    return Result(
        workload=workload,
        policy=policy.name,
        completion_s=completion_s,
        delivered_mb=driver.engine.delivered_mb,
        unfairness_s=departures.unfairness_s,
        segments=driver.engine.segments() if segments else None,
        details=tally.details(),
    )
