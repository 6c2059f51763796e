"""What every benchmark is given, and what it answers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    """The command line. Without a `trace`, a benchmark generates one. Without a peer, it leaves it out."""

    trace: Path | None = None
    quick: bool = False
    sincronia: Path | None = None
    coflowsim: Path | None = None


@dataclass(frozen=True)
class Row:
    """One measurement. `met` is None where there is no target, or where this run cannot judge it."""

    what: str
    ours: str
    baseline: str
    result: str
    target: str
    met: bool | None


HEADER = "| What | Ours | Baseline | Result | Target | Met |\n|---|---|---|---|---|---|"


def line(row: Row) -> str:
    met = "" if row.met is None else "yes" if row.met else "**no**"
    cells = row.what, row.ours, row.baseline, row.result, row.target, met
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def markdown(rows: Iterable[Row]) -> str:
    return "\n".join([HEADER, *map(line, rows)])
