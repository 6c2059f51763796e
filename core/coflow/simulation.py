"""Run a policy on an ideal fabric: exact, event by event, with no delay in deciding."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from coflow.engine import Start
from coflow.engine.departures import Departures
from coflow.engine.driver import Driver
from coflow.engine.gated_driver import GatedDriver
from coflow.engine.tally import Tally
from coflow.errors import InputError
from coflow.policies import Policy
from coflow.result import Result
from coflow.stages import prerequisites
from coflow.workload import Workload


def simulate(workload: Workload, policy: Policy, *, segments: bool = False) -> Result:
    """Run the whole workload, preparing the policy for it first. `segments` keeps the schedule."""
    before = None if workload.after is None else prerequisites(workload.ids, workload.after)
    tally, began_s = Tally(), time.perf_counter()
    policy = policy.prepare(workload)
    tally.add(time.perf_counter() - began_s, policy.preparation)

    order = policy.flow_order(workload)
    start = Start(workload=workload, flow_order=order, remaining_mb=workload.size_mb, record=segments)
    if before is not None or workload.deadline_s is not None:
        gated = GatedDriver(start, policy, tally, before or [[] for _ in workload.ids])
        gated.finish()
        return replace(
            _result(start, policy, gated, tally, gated),
            released_s=None if before is None else gated.released_s,
            earliest_deadline_s=None if workload.deadline_s is None else gated.earliest_deadline_s,
            cancelled=None if before is None else gated.cancelled,
        )
    driver = Driver(start, policy, None, tally)
    departures = Departures(workload, driver.engine)
    for _ in driver.run(math.inf, departures):
        pass
    return _result(start, policy, driver, tally, departures)


def _result(
    start: Start, policy: Policy, driver: Driver, tally: Tally, seen: Departures | GatedDriver
) -> Result:
    workload, completion_s = start.workload, driver.completion_s
    if (endless := completion_s == math.inf).any():
        name = workload.ids[endless.argmax()]
        raise InputError(f"coflow {name!r} would take longer than a clock can count: check sizes and rates")
    return Result(
        workload=workload,
        policy=policy.name,
        completion_s=completion_s,
        delivered_mb=driver.engine.delivered_mb,
        unfairness_s=seen.unfairness_s,
        segments=driver.engine.segments() if start.record else None,
        details=tally.details(),
    )
