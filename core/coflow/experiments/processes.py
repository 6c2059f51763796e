"""Runs cases on this machine's cores.

The standard library's pools cannot stop a worker that is busy, or do not notice one that has died.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait

from coflow.errors import CoflowError
from coflow.experiments.cases import Case, Outcome, attempt
from coflow.workload import Workload


def on_cores(
    cases: Sequence[Case], trace: Workload | None, *, jobs: int | None = None
) -> Generator[tuple[Case, Outcome | str], None, None]:
    """An `Executor` with `jobs` processes, or one for each core. None of them outlives this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    context = multiprocessing.get_context("spawn")
    waiting = deque(cases)
    running: dict[Connection, Case] = {}
    with contextlib.ExitStack() as workers:
        with _children_ignore_ctrl_c():
            for _ in range(min(jobs or cores or 1, len(cases))):
                ours, theirs = context.Pipe()
                worker = context.Process(target=_work, args=(theirs,), daemon=True)
                worker.start()
                theirs.close()
                for step in ours.close, worker.join, worker.kill:
                    workers.callback(step)
                running[ours] = waiting.popleft()
        for pipe, case in running.items():
            with _watching(case):
                pipe.send(trace)
                pipe.send(case)
        while running:
            ready = wait(list(running))
            for pipe in [pipe for pipe in running if pipe in ready]:
                case = running.pop(pipe)
                with _watching(case):
                    answer = pipe.recv()
                yield case, answer
                if waiting:
                    running[pipe] = waiting.popleft()
                    with _watching(running[pipe]):
                        pipe.send(running[pipe])


@contextlib.contextmanager
def _watching(case: Case) -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError):
        raise CoflowError(
            f"the process that ran {case} died. If memory ran out, resume with a lower --jobs"
        ) from None


@contextlib.contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    # A child inherits this from its first instruction. Its own handler would come too late for its imports.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _work(pipe: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        trace = pipe.recv()
        while True:
            pipe.send(attempt(pipe.recv(), trace))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
