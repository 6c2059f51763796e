"""The Coflow-Benchmark format of Chowdhury, Zhong and Stoica, which CoflowSim reads.

Every mapper of a coflow sends to every reducer, and a reducer's megabytes are split evenly over the mappers.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

import numpy as np

from coflow.formats import limits
from coflow.formats.source import Line, Source, quoted
from coflow.workload import MAX_PORTS, Workload

_ROW = "'id arrival_ms M mapper... R reducer:MB...'"
LAYOUT = f"a line 'ports coflows', then {_ROW} for each coflow"
_LIKE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True, slots=True)
class _Shuffle:
    release_s: float
    mappers: list[int]
    reducers: list[int]
    reducer_mb: list[float]

    @property
    def flows(self) -> int:
        return len(self.mappers) * len(self.reducers)


def recognises(source: Source) -> bool:
    first = list(islice(source.lines(), 4))
    if any(":" in line.text.split()[-1] and "#" not in line.text for line in first):
        return True
    # A file cut short before its first reducer still deserves to be told so.
    return len(first) <= 2 and len(first[0].text.split()) == 2


def read(source: Source) -> Workload:
    lines = source.lines()
    header = line = next(lines)
    words = _header_words(header)
    ports = header.whole(words[0], "the header's number of ports", 1, MAX_PORTS)
    coflows = header.whole(words[1], "the header's number of coflows", 1, limits.MAX_COFLOWS)

    line_of: dict[str, int] = {}
    shuffles: list[_Shuffle] = []
    with_point: list[tuple[Line, str]] = []
    flows = 0
    for line in lines:
        if len(shuffles) == coflows:
            raise line.error(
                f"this is coflow number {coflows + 1:,}, but the header on line {header.number} promises "
                f"{coflows:,}: correct the header"
            )
        name, *words = line.text.split()
        if name in line_of:
            raise line.error(f"coflow id {quoted(name)} is already on line {line_of[name]}: use another id")
        if not name.isprintable():
            raise line.error(f"coflow id {quoted(name)} has an invisible character: remove it")
        line_of[name] = line.number
        shuffles.append(_shuffle(line, words, ports, limits.MAX_FLOWS - flows))
        flows += shuffles[-1].flows
        if "." in words[0]:
            with_point.append((line, words[0]))
    if len(shuffles) < coflows:
        raise line.error(
            f"the file ends after {len(shuffles):,} of the {coflows:,} coflows that its header promises: "
            "fetch it again if it is truncated, look for rows that begin with '#', or correct the header"
        )
    if with_point and all(_LIKE_THOUSANDS.fullmatch(arrival) for _, arrival in with_point):
        line, arrival = with_point[0]
        raise line.error(
            f"the point in the arrival time {quoted(arrival)} may separate thousands or decimals: "
            f"write arrivals as {arrival.replace('.', '')} for the first, or {arrival}0 for the second"
        )
    return _workload(ports, list(line_of), shuffles)


def _header_words(header: Line) -> list[str]:
    words = header.text.split()
    if re.fullmatch(r"""[\d\s,;"']+""", header.text) and (mark := re.search(r"""[,;"']""", header.text)):
        raise header.error(f"the header has {mark[0]!r} in it: write plain numbers, separated by spaces")
    if len(words) != 2:
        raise header.error(
            f"the header is missing, and {quoted(header.text)} stands in its place: start the file with "
            "'ports coflows', such as '150 526', and put '#' before any title"
        )
    return words


def _shuffle(line: Line, words: list[str], ports: int, flows_left: int) -> _Shuffle:
    """One row, from the words after its id."""
    # The colons show where the reducers begin, so both counts can be checked against what is there.
    split = next((i for i, word in enumerate(words) if ":" in word), 0)
    if split < 4:
        raise line.error(f"this row is truncated or incomplete: write {_ROW}, with M and R at least 1")
    if broken := next((word for word in words[split:] if ":" not in word or word == ":"), None):
        raise line.error(
            f"{quoted(broken)} stands among the reducers: write each as 'port:MB', with no spaces"
        )
    mappers, reducers = words[2 : split - 1], words[split:]
    for role, count, listed in ("mappers", words[1], mappers), ("reducers", words[split - 1], reducers):
        if count.lstrip("0") != str(len(listed)):
            if role == "mappers" and words[2] == str(len(mappers) - 1):
                remedy = (
                    "if the second column is a weight, remove it, since weighted traces are not supported; "
                    "if the arrival time has a space in it, remove that"
                )
            else:
                line.whole(count, f"the count of {role}", 1, limits.MAX_FLOWS)
                remedy = f"complete the row if it is truncated, or correct the count in {_ROW}"
            raise line.error(f"the count of {role} is {quoted(count)}, but {len(listed):,} follow: {remedy}")
    if len(mappers) * len(reducers) > flows_left:
        raise line.error(
            f"{len(mappers):,} mappers × {len(reducers):,} reducers take the trace over the limit of "
            f"{limits.MAX_FLOWS:,} flows: split the trace"
        )
    pairs = [word.partition(":") for word in reducers]
    return _Shuffle(
        line.amount(words[0], "the arrival time") / 1000,
        [line.whole(word, "a mapper's port", 0, ports - 1) for word in mappers],
        [line.whole(port, "a reducer's port", 0, ports - 1) for port, _, _ in pairs],
        [line.amount(mb, "the size in a 'reducer:MB'") for _, _, mb in pairs],
    )


def _workload(ports: int, ids: list[str], shuffles: list[_Shuffle]) -> Workload:
    """The shuffles' flows, mapper by mapper."""
    width = [shuffle.flows for shuffle in shuffles]
    src, dst, size_mb = np.empty(sum(width), np.int64), np.empty(sum(width), np.int64), np.empty(sum(width))
    end = 0
    for shuffle in shuffles:
        start, end, mappers = end, end + shuffle.flows, len(shuffle.mappers)
        src[start:end].reshape(mappers, -1).T[:] = shuffle.mappers
        dst[start:end].reshape(mappers, -1)[:] = shuffle.reducers
        size_mb[start:end].reshape(mappers, -1)[:] = np.divide(shuffle.reducer_mb, mappers)
    return Workload.build(
        ports=ports,
        ids=ids,
        release_s=[shuffle.release_s for shuffle in shuffles],
        coflow=np.repeat(np.arange(len(ids)), width),
        src=src,
        dst=dst,
        size_mb=size_mb,
    )
