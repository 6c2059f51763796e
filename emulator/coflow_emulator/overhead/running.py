"""Runs a study's cases on this machine's cores."""

from __future__ import annotations

import asyncio
import math
import os
from collections.abc import Callable

from coflow.errors import CoflowError
from coflow_emulator.child import Child
from coflow_emulator.overhead import finding
from coflow_emulator.overhead.finding import Finding
from coflow_emulator.overhead.study import Case, Study

Findings = dict[Case, Finding]


def run_all(study: Study, findings: Findings, jobs: int | None, advance: Callable[[], None]) -> None:
    """Fill in `findings`, which keeps the finished cases if this fails or is interrupted."""
    cases = study.cases
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jobs = min(jobs or cores or 1, len(cases))
    # Runs on a real clock would take time from each other.
    if jobs == 1 or cases[0].options.runtime != "virtual":
        for case in cases:
            findings[case] = finding.measure(case, study.workloads[case.agents, case.probed], study.probes)
            advance()
        return
    # The longest are taken first, so that the workers end together.
    cases.sort(key=lambda case: (case.options.control == "reactive", case.agents))

    async def work() -> None:
        child = Child("a worker of the sweep", finding.__name__)
        try:
            while cases:
                case = cases.pop()
                request = case, study.workloads[case.agents, case.probed], study.probes
                findings[case] = await child.ask(request, math.inf)
                advance()
        finally:
            await child.close()

    async def work_side_by_side() -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for _ in range(jobs):
                    tasks.create_task(work())
        except* CoflowError as errors:
            raise errors.exceptions[0] from None

    asyncio.run(work_side_by_side())
