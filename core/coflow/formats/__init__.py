"""Reading traces. A format is one module with `recognises` and `read`, and one line in `FORMATS`."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import Protocol

from coflow.formats import benchmark, workload_json
from coflow.formats.source import Source
from coflow.formats.workload_json import write_workload
from coflow.workload import Workload

__all__ = ["Trace", "read_trace", "read_workload", "write_workload"]


class Format(Protocol):
    """What a format's module holds."""

    LAYOUT: str

    def recognises(self, source: Source) -> bool:
        """Whether the file's first lines look like this format, even if it has mistakes."""

    def read(self, source: Source) -> Workload:
        """The workload, or an InputError that names the line."""


FORMATS: dict[str, Format] = {
    workload_json.NAME: workload_json,
    "coflow-benchmark": benchmark,
}


@dataclass(frozen=True, eq=False)
class Trace:
    """A workload and where it came from. `sha256` is of the file's bytes; a generated one has no file."""

    workload: Workload
    format: str
    path: str | None = None
    sha256: str | None = None


def read_trace(path: str | PathLike[str]) -> Trace:
    """Read a file in whichever format its content shows."""
    source = Source.open(path)
    for name, reader in FORMATS.items():
        if reader.recognises(source):
            return Trace(reader.read(source), name, source.path, source.sha256)
    known = "; or ".join(f"{name}: {reader.LAYOUT}" for name, reader in FORMATS.items())
    raise next(source.lines()).error(f"this is not a known trace format. Write it as {known}")


def read_workload(path: str | PathLike[str]) -> Workload:
    """The workload in a trace file."""
    return read_trace(path).workload
