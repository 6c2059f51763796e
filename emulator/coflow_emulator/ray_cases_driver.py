"""The child process that hands cases to Ray. Only `ray_cases` may start it: that sets the environment."""

from __future__ import annotations

import pickle
import socket
from importlib.metadata import version

import ray
from ray.exceptions import RayError

from coflow.errors import CoflowError, InputError
from coflow.experiments.cases import Case, Outcome, attempt
from coflow_emulator.child_main import Parent


def serve(parent: Parent) -> None:
    address, cases, trace = parent.receive()
    _join(address)
    try:
        # As bytes, because Ray would hand over read-only arrays, for which every kernel compiles again.
        pickled = ray.put(pickle.dumps(trace))
        task, versions = ray.remote(_attempt), _versions()
        waiting = {task.remote(case, pickled, versions): case for case in cases}
        parent.send(None)
        while True:
            parent.receive()
            (ready,), _ = ray.wait(list(waiting))
            parent.send((waiting.pop(ready), ray.get(ready)))
    except RayError as error:
        reason = str(error).strip().rpartition("\n")[2]
        raise CoflowError(f"Ray could not run a case (each node needs this package): {reason}") from None


def _join(address: str) -> None:
    host, _, port = address.rpartition(":")
    try:
        # Ray itself would retry for many minutes.
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        ray.init(address=address, log_to_driver=False)
    except (OSError, RayError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot join a Ray cluster at {address}: {error}") from None


def _versions() -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("coflow-control", "numpy"))


def _attempt(case: Case, pickled_trace: bytes, versions: str) -> Outcome | str:
    # The outcome will be saved under the driver's versions.
    if (here := _versions()) != versions:
        return f"the node {socket.gethostname()} has {here}, not {versions}"
    return attempt(case, pickle.loads(pickled_trace))
