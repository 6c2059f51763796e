"""The list scheduler's memory, and how it is laid out in time linear in the flows.

Flows are renumbered so that each coflow's come best first. A flow's *key* is its coflow's label in the high
32 bits and its own number in the low 32, so the smaller key is earlier in Algorithm 1's list and names its
flow. Links are numbered as in `Loads`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coflow.arrays import Floats, Int32s, Ints
from coflow.compiled import kernel
from coflow.engine import Start
from coflow.engine.flow_order import group_by, link_uses

Records = NDArray[Any]

NO_KEY = np.iinfo(np.int64).max
FLOW_BITS = 32
FLOW_MASK = 2**FLOW_BITS - 1
SIGN = np.int64(-(2**63))
# The share of a link's capacity that is only rounding.
SLACK = 1e-12
# The least that a preempted flow keeps, whatever the rounding: only a finished flow has nothing left.
CRUMB_MB = 1e-300
# Why a flow is kept out of its queue, as bits.
LATE, DOWN = 1, 2
# Dense rows are padded to whole vectors, or the scalar tail would cost more than the rest.
_VECTOR = 32


def _record(**fields: str) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


FLOW = _record(left_mb="f8", src="u4", dst="u4", src_use="u4", dst_use="u4", pair="u4", coflow="u4")
COFLOW = _record(
    size_s="f8", completion_s="f8", label="i8", first="i4", end="i4", first_use="i4", end_use="i4",
    unfinished="i4", queued="?", changed="?",
)  # fmt: skip
USE = _record(left_mb="f8", link="i4", unfinished="i4")
PAIR = _record(start="i4", count="i4")
LINK = _record(mb_per_s="f8", offer="i8", row="i4", width="i4", first_seat="i4", dirty="?")
SEAT = _record(key="i8", start_s="f8", counted_s="f8", mb_per_s="f8", next_at_src="i4", next_at_dst="i4")
LATE_FLOW = _record(release_s="f8", flow="i8")
OFFER = _record(key="i8", link="u4")
ROW = _record(flow="i8", start_s="f8", end_s="f8", mb_per_s="f8")
HEAD = _record(
    now_s="f8", ports="i8", dirty="i8", offers="i8", late="i8", done="i8", rows="i8", free_seat="i8",
    most_rows="i8", dense="?", equal="?",
)  # fmt: skip


class State(NamedTuple):
    """Everything that the kernels read and write."""

    head: Records  # one record: the clock, the modes, and how much of each stack below is in use
    flows: Records
    held: NDArray[np.uint8]  # per flow: LATE and DOWN
    coflows: Records  # `size_s` is the effective size left, unless `changed`
    uses: Records  # what each coflow has left on each of its links
    pairs: Records  # each port pair's part of `queue`
    queue: Ints  # the keys that wait or run on each pair, best last
    links: Records  # each link's part of the two `row_` arrays
    row_key: Ints  # the best key of each pair on the link
    row_link: Int32s  # sparse rows only: the link at the other end
    cell: Int32s  # sparse rows only: where each pair stands in its two rows, or -1
    holder: Ints  # per link: the key of the running flow that fills it
    seats: Records  # the running flows
    finish_s: Floats  # a tournament tree, whose leaves are the seats' finish times
    dirty: NDArray[np.uint32]  # the links to look at again
    offers: Records  # a heap of the best flows that those links could take
    late: Records  # the flows released after their coflow, in time order
    done: Ints  # the coflows that have just completed
    rows: Records  # recorded segments


def lay_out(start: Start) -> tuple[State, Ints, Floats]:
    """The state at the start, the workload's index of each of its flows, and the original effective sizes."""
    workload = start.workload
    ports, capacity = workload.ports, workload.link_mb_per_s
    index = start.ranked_flows
    dense = ports**2 <= 4 * (workload.flows if ports <= 512 else workload.width.max())
    equal = capacity.min() == capacity.max()

    links = np.zeros(2 * ports, LINK)
    links["mb_per_s"], links["offer"], links["first_seat"] = capacity, NO_KEY, -1
    if dense:
        pair, pairs = workload.src * np.int32(ports) + workload.dst, ports**2
        links["width"] = room = np.full(2 * ports, -(-ports // _VECTOR) * _VECTOR)
    else:
        pair, room = np.empty(workload.flows, np.int32), np.zeros(2 * ports, np.int64)
        by_sender = group_by(workload.src, ports)
        pairs = _number_pairs(workload.src, workload.dst, by_sender, np.full(ports, -1), pair, room)
    row_end = room.cumsum()
    links["row"] = row_end - room

    use_start, link, load_mb, use = link_uses(workload)
    uses = np.zeros(len(link), USE)
    uses["link"] = link
    coflows = np.zeros(workload.coflows, COFLOW)
    coflows["first"], coflows["end"] = workload.flow_start[:-1], workload.flow_start[1:]
    coflows["first_use"], coflows["end_use"] = use_start[:-1], use_start[1:]
    coflows["label"], coflows["changed"] = -1, True
    flows, queues = np.empty(workload.flows, FLOW), np.zeros(pairs, PAIR)
    left_mb = np.require(start.remaining_mb, np.float64, ["C", "W"])  # or `_fill` is compiled again
    _fill(index, left_mb, use, pair, flows, coflows, uses, queues)
    held, late = _hold(start, index, flows, coflows)

    # Every running flow fills a link, and a repair may seat all the new ones before the old ones leave.
    seats = np.zeros(ports if equal else min(4 * ports, workload.flows), SEAT)
    seats["key"], seats["next_at_src"] = NO_KEY, np.arange(1, len(seats) + 1)
    most_rows = 2 * min(len(seats), workload.flows)
    state = State(
        head=np.array([(start.at_s, ports, 0, 0, 0, 0, 0, 0, most_rows, dense, equal)], HEAD),
        flows=flows,
        held=held,
        coflows=coflows,
        uses=uses,
        pairs=queues,
        queue=np.empty(workload.flows, np.int64),
        links=links,
        row_key=np.full(row_end[-1], NO_KEY),
        row_link=np.empty(0 if dense else row_end[-1], np.int32),
        cell=np.full(0 if dense else 2 * pairs, -1, np.int32),
        holder=np.full(2 * ports + _VECTOR, NO_KEY),
        seats=seats,
        finish_s=np.full(2 << (len(seats) - 1).bit_length(), np.inf),
        dirty=np.empty(2 * ports, np.uint32),
        offers=np.empty(2 * ports + 4 * len(seats), OFFER),
        late=late,
        done=np.empty(workload.coflows, np.int64),
        rows=np.empty(2 * most_rows + min(workload.flows, 2**16), ROW),
    )
    return state, index, np.maximum.reduceat(load_mb / capacity[link], use_start[:-1])


def _hold(start: Start, index: Ints, flows: Records, coflows: Records) -> tuple[NDArray[np.uint8], Records]:
    """Mark the flows that their coflow's release does not free, and list those that a later time does."""
    workload = start.workload
    held, late = np.zeros(workload.flows, np.uint8), np.empty(0, LATE_FLOW)
    if start.down is not None and start.down.any():
        held[(start.down[workload.src] | start.down[workload.dst])[index]] = DOWN
    if workload.flow_release_s is not None:
        release_s = workload.flow_release_s[index]
        waiting = np.flatnonzero(release_s > np.maximum(workload.release_s, start.at_s)[flows["coflow"]])
        late = np.empty(len(waiting), LATE_FLOW)
        late["flow"] = waiting[np.argsort(release_s[waiting])]
        late["release_s"] = release_s[late["flow"]]
        held[waiting] |= LATE
        # An empty flow completes at its release, and its coflow no sooner.
        np.add.at(coflows["unfinished"], flows["coflow"][waiting[flows["left_mb"][waiting] == 0]], 1)
    return held, late


@kernel(_nrt=False)
def _number_pairs(
    src: Int32s, dst: Int32s, by_sender: Int32s, latest: Ints, pair: Int32s, degree: Ints
) -> int:
    """Number the port pairs in use, and count them on each link."""
    pairs, sender, first = 0, -1, 0
    for i in range(len(by_sender)):
        flow = by_sender[i]
        if src[flow] != sender:
            sender, first = src[flow], pairs
        if latest[dst[flow]] < first:
            latest[dst[flow]] = pairs
            degree[sender] += 1
            degree[len(latest) + dst[flow]] += 1
            pairs += 1
        pair[flow] = latest[dst[flow]]
    return pairs


@kernel(_nrt=False)
def _fill(
    index: Ints,
    left_mb: Floats,
    use: Int32s,
    pair: Int32s,
    flows: Records,
    coflows: Records,
    uses: Records,
    pairs: Records,
) -> None:
    """Write the flows' records, count what is unfinished, and give each pair room for its flows."""
    for k in range(len(coflows)):
        for f in range(coflows[k].first, coflows[k].end):
            flow, given = flows[f], index[f]
            flow.left_mb, flow.pair, flow.coflow = left_mb[given], pair[given], k
            flow.src_use, flow.dst_use = use[0, given], use[1, given]
            sending, receiving = uses[flow.src_use], uses[flow.dst_use]
            flow.src, flow.dst = sending.link, receiving.link
            if flow.left_mb > 0:
                sending.left_mb += flow.left_mb
                receiving.left_mb += flow.left_mb
                sending.unfinished += 1
                receiving.unfinished += 1
                coflows[k].unfinished += 1
                pairs[flow.pair].count += 1
    taken = 0
    for p in range(len(pairs)):
        pairs[p].start = taken
        taken += pairs[p].count
        pairs[p].count = 0
