"""The columns of a CSV trace, and the other names that people give them."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Literal


@dataclass(frozen=True)
class Column:
    """`stems` are its names without a unit, in lower case, with nothing between their words.

    A column with a `default` belongs to the coflow: its rows must agree, and all but one may be empty.
    """

    name: str
    kind: Literal["name", "time", "size", "number"]
    stems: str
    required: bool = False
    default: float | None = None


_ENDS = "{0} {0}port {0}host {0}id {0}node {0}server {0}rack {0}ip "

COLUMNS = (
    Column("coflow", "name", "coflow coflowid coflowname coflowno cid cfid", required=True),
    Column(
        "release_s",
        "time",
        "release releasetime releasedate released arrival arrivaltime arrive start starttime submit "
        "submittime coflowarrival coflowarrivaltime",
    ),
    Column(
        "src",
        "name",
        "".join(map(_ENDS.format, ("src", "source", "sender", "from", "ingress", "mapper", "input"))),
        required=True,
    ),
    Column(
        "dst",
        "name",
        "".join(
            map(_ENDS.format, ("dst", "dest", "destination", "receiver", "to", "egress", "reducer", "output"))
        )
        + "target",
        required=True,
    ),
    Column("size_mb", "size", "size flowsize volume flowvolume demand datasize", required=True),
    Column("weight", "number", "weight coflowweight w", default=1.0),
    Column("flow_release_s", "time", "flowrelease flowreleasetime flowarrival flowstart flowstarttime"),
    Column(
        "deadline_s", "time", "deadline coflowdeadline relativedeadline reldeadline ddl", default=math.inf
    ),
    Column(
        "after",
        "name",
        "after dependson depends dependency dependencies deps parents predecessor predecessors "
        "prerequisite prerequisites waitsfor waitfor",
    ),
    Column("format_version", "number", "formatversion"),
)
# These often mean something else, so they count only when the header has no better name.
_VAGUE = {
    "coflow": "job jobid jobname group groupid id name",
    "release_s": "time timestamp t",
    "size_mb": "bandwidth data amount length",
    "after": "parent parentid parentids",
}
_UNITS = {
    "time": {
        "ns": "ns nanoseconds",
        "us": "us µs μs usec micros microseconds",
        "ms": "ms msec millis milliseconds",
        "s": "s sec secs second seconds",
        "min": "min mins minutes",
        "h": "h hr hours",
    },
    "size": {
        "B": "b byte bytes",
        "KB": "kb kib kbytes kilobytes",
        "MB": "mb mib mbytes megabytes",
        "GB": "gb gib gbytes gigabytes",
        "TB": "tb tib terabytes",
    },
}


@dataclass(frozen=True)
class Meaning:
    """What a header cell says. Of two cells for one column, the lower `rank` is the better name."""

    column: Column
    unit: str | None
    rank: int


def plain(title: str) -> str:
    """A header cell without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", title[:200].lower())


@cache
def meanings() -> dict[str, Meaning]:
    """Every known header cell, as `plain` spells it."""
    known: dict[str, Meaning] = {}
    for column in COLUMNS:
        vague = _VAGUE.get(column.name, "").split()
        units = [
            (unit, word) for unit, words in _UNITS.get(column.kind, {}).items() for word in words.split()
        ]
        for rank, stem in [*((0, stem) for stem in column.stems.split()), *enumerate(vague, 1)]:
            known[stem] = Meaning(column, None, rank)
            for unit, word in units if stem != "t" else ():
                known[stem + word] = known[f"{stem}in{word}"] = Meaning(column, unit, rank)
        for unit, word in units:
            if column.kind == "size" and word != "b":
                known[word] = known["flow" + word] = Meaning(column, unit, 1)
    return known
