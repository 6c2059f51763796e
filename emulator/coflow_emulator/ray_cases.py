"""Runs the paper's cases on a user's Ray cluster. The driver is a child process, for `ray_hosts`' reasons."""

from __future__ import annotations

import asyncio
import math
import os
import tempfile
from collections.abc import Generator, Sequence
from pathlib import Path

from coflow.experiments.cases import Case, Outcome
from coflow.workload import Workload
from coflow_emulator.child import START_WALL_S, Child
from coflow_emulator.options import RunOptions
from coflow_emulator.ray_hosts import _ON_LOOPBACK, _QUIET
from coflow_proto.transport import is_loopback


class OnRay:
    """An `Executor` that makes each case a task of one CPU. The tasks end when it is closed."""

    def __init__(self, address: str) -> None:
        RunOptions(ray_address=address)  # refuses the values at which Ray would start a cluster itself
        self._address = address

    def __call__(
        self, cases: Sequence[Case], trace: Workload | None
    ) -> Generator[tuple[Case, Outcome | str], None, None]:
        host = self._address.rpartition(":")[0].strip("[]")
        env = {**os.environ, **_QUIET, **(_ON_LOOPBACK if is_loopback(host) else {})}
        with asyncio.Runner() as runner:
            folder = Path(tempfile.mkdtemp(prefix="coflow-"))
            child = Child("Ray", "coflow_emulator.ray_cases_driver", env=env, folder=folder)
            try:
                runner.run(child.ask((self._address, cases, trace), START_WALL_S))
                for _ in cases:
                    # A shared cluster may keep a task waiting for any time.
                    yield runner.run(child.ask(None, math.inf))
            finally:
                runner.run(child.close())
