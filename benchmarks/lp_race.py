"""Solves in child processes, timed by CPU, and a race between HiGHS's two methods. Needs Linux's /proc."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from coflow.errors import CoflowError

_POLL_S = 0.1


@dataclass(frozen=True)
class Answer:
    """`solve_s` is CPU time from the workload in memory to the solution; `process_s` adds start-up."""

    method: str
    solve_s: float
    process_s: float
    peak_mb: float
    lower_bound_s: float
    objective_s: float
    gap: float


@contextmanager
def _child(path: Path, method: str, *flags: str) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-m", "benchmarks.lp_child", str(path), method, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[1]) as child:
        try:
            yield child
        finally:
            child.kill()


def _answer(child: subprocess.Popen[str], method: str) -> Answer:
    output, _ = child.communicate()
    if child.returncode:
        raise CoflowError(f"the solve with {method} ended with status {child.returncode}")
    return Answer(method, **json.loads(output.splitlines()[-1]))


def _cpu_s(child: subprocess.Popen[str]) -> float:
    fields = Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def ours(path: Path, gap: float, *, warm: bool) -> Answer:
    """Our solver. With `warm`, its compiled code is loaded before the solve's clock starts."""
    with _child(path, repr(gap), *["--warm"] * warm) as child:
        return _answer(child, repr(gap))


def highs(path: Path) -> Answer:
    """The faster of simplex and interior point. The other is ended once it has used more CPU than that."""
    with _child(path, "ipm") as ipm, _child(path, "simplex") as simplex:
        running, finished = {"ipm": ipm, "simplex": simplex}, list[Answer]()
        while running:
            time.sleep(_POLL_S)
            for method, child in list(running.items()):
                if child.poll() is not None:
                    finished.append(_answer(running.pop(method), method))
                elif finished and _cpu_s(child) > finished[0].process_s:
                    running.pop(method).kill()
    return min(finished, key=lambda answer: answer.process_s)
