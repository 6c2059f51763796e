"""What the coordinator exports to Prometheus.

A name with `workload_seconds` is on the workload's clock. Every other `seconds` is wall time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from coflow_coordinator.coordinator import Coordinator, Effects
from coflow_coordinator.plan import Plan
from coflow_coordinator.traffic import Traffic

_BYTES_PER_MB = 2**20


def _buckets(lowest_power: int, highest_power: int) -> list[float]:
    return [float(f"{step}e{power}") for power in range(lowest_power, highest_power) for step in (1, 2.5, 5)]


class Metrics(Collector):
    """Histograms are fed as things happen. The rest is read from the coordinator at each scrape."""

    def __init__(self, coordinator: Coordinator, traffic: Traffic, clock: Callable[[], float]) -> None:
        self._coordinator, self._traffic, self._clock = coordinator, traffic, clock
        self.registry = registry = CollectorRegistry()
        self._cct = Histogram(
            "coflow_cct_workload_seconds",
            "Time from a coflow's release to its last byte.",
            buckets=_buckets(-3, 5),
            registry=registry,
        )
        self._weighted = Counter(
            "coflow_weighted_completion_workload_seconds",
            "Sum of weight times completion time over completed coflows.",
            registry=registry,
        )
        self._solve, self._planning, self._lateness = (
            Histogram(name, text, buckets=_buckets(-4, 2), registry=registry)
            for name, text in (
                ("coflow_solve_seconds", "Time that a plan spent in the policy."),
                ("coflow_planning_seconds", "Time to make a plan, the policy included."),
                ("coflow_timetable_lateness_seconds", "How long after it was needed a timetable arrived."),
            )
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def observe_plan(self, plan: Plan) -> None:
        self._planning.observe(plan.wall_s)
        if plan.outlook.solve_s:
            self._solve.observe(plan.outlook.solve_s)

    def observe(self, effects: Effects) -> None:
        for status in effects.ended:
            if status.completion_s is not None:
                self._cct.observe(status.completion_s - status.release_s)
                self._weighted.inc(status.weight * status.completion_s)
        for late_s in effects.lateness_wall_s:
            self._lateness.observe(late_s)

    def collect(self) -> Iterator[Metric]:
        coordinator = self._coordinator
        flows, now_s = coordinator.flows, coordinator.now_s(self._clock()) or 0.0
        yield GaugeMetricFamily("coflow_active_coflows", "Submitted and unfinished.", len(flows.entries))
        yield GaugeMetricFamily(
            "coflow_unfairness_workload_seconds",
            "Standard deviation of the active coflows' progress.",
            flows.unfairness_s(now_s),
        )
        yield GaugeMetricFamily("coflow_agents_down", "Ports with no agent.", coordinator.roster.down.sum())
        yield CounterMetricFamily(
            "coflow_delivered_bytes", "What receivers have reported.", flows.delivered_mb * _BYTES_PER_MB
        )
        labels = "kind", "direction"
        messages = CounterMetricFamily("coflow_control_messages", "Control messages.", labels=labels)
        sizes = CounterMetricFamily("coflow_control_bytes", "Control messages' encoded size.", labels=labels)
        for channel, count in self._traffic.messages.items():
            messages.add_metric(channel, count)
            sizes.add_metric(channel, self._traffic.bytes[channel])
        yield messages
        yield sizes
