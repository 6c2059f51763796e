"""When to plan, and for which stretch of time."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from coflow.planning import Outlook
from coflow_coordinator.flow_list import Entry, FlowList
from coflow_coordinator.lead import Lead
from coflow_coordinator.plan import Plan, PlanJob
from coflow_coordinator.roster import Roster
from coflow_coordinator.settings import Settings
from coflow_coordinator.slots import Slots

_ROUTINE_MARGIN_WALL_S = 0.05


class Planner:
    """Plans on an arrival, when an agent comes or goes, when a loss matters, and before timetables run out.

    Times are on the workload's clock unless they say wall.
    """

    def __init__(self, settings: Settings, flows: FlowList, roster: Roster) -> None:
        self.lead = Lead()
        self.last: Plan | None = None
        """The plan that the agents follow."""
        self._settings, self._flows, self._roster = settings, flows, roster
        self._outlook: Outlook | None = None
        self._held = Slots()
        self._announce_from_key = 0
        self._routine_at_s = -math.inf
        self._began_s: float | None = None
        self._hurried_agents = 0  # how many agents the next plan should change at once; 0 if it is routine
        self._job_agents = 0
        self._overruns = 0

    @property
    def due_s(self) -> float:
        """When `next_job` will next have one."""
        if self._began_s is not None or not self._flows.entries:
            return math.inf
        return -math.inf if self._hurried_agents else self._routine_at_s

    @property
    def patience_wall_s(self) -> float:
        """How long to wait for news of a slot or a timetable before taking it as lost."""
        return 3 * (self._settings.report_every_wall_s + self.lead.worst_delivery_s)

    def admit(self, entries: Sequence[Entry]) -> None:
        """Coflows are about to join the list. Each receiver that they use may displace another sender."""
        busy = bool(self._flows.entries)
        self._hurried_agents += sum(len(entry.senders) + busy * len(entry.receivers) for entry in entries)

    def disturb(self) -> None:
        self._hurried_agents = self._settings.ports

    def note_shortfall(self, keys: Collection[int]) -> None:
        """Less arrived than was planned. That is urgent only for a coflow that was about to complete."""
        for key in keys:
            if self.last is not None and key in self.last.finishing and key in self._flows.entries:
                self._hurried_agents += len(self._flows.entries[key].senders)

    def next_job(self, now_s: float) -> PlanJob | None:
        if now_s < self.due_s or (flows := self._flows.snapshot()) is None:
            return None
        settings, roster = self._settings, self._roster
        self._job_agents, self._hurried_agents = min(self._hurried_agents, settings.ports), 0
        routine_s = self._routine_lead_s()
        lead_s = self._lead_s(self._job_agents) if self._job_agents else routine_s
        from_s = now_s + lead_s * 2**self._overruns
        horizon_wall_s = max(settings.horizon_wall_s, 3 * self.lead.worst_delivery_s)
        resync = roster.resync & ~roster.down
        roster.resync &= ~resync
        self._began_s = now_s
        return PlanJob(
            flows=flows,
            policy=settings.policy,
            last=self._outlook,
            held=self._held,
            from_s=from_s,
            until_s=from_s + max(horizon_wall_s * settings.speed, 3 * routine_s),
            down=roster.down.copy(),
            lost_before_s=np.maximum(roster.attached_s, now_s - self.patience_wall_s * settings.speed),
            announce_from_key=self._announce_from_key,
            resync=resync,
            refresh=roster.behind_on_peers,
        )

    def accept(self, plan: Plan, now_s: float) -> bool:
        """Whether the plan is to be sent. One whose start has passed rests on a past that did not happen."""
        assert self._began_s is not None
        job, settings = plan.job, self._settings
        self.lead.observe_plan(job.flows.workload.flows, (now_s - self._began_s) / settings.speed)
        self._began_s, self._outlook = None, plan.outlook
        if plan.ports and now_s > plan.needed_by_s[plan.ports[0]]:
            self._roster.resync |= job.resync
            self._hurried_agents += self._job_agents or settings.ports
            self._overruns += 1
            return False
        self.last, self._held, self._overruns = plan, plan.held, 0
        self._announce_from_key = int(job.flows.keys[-1]) + 1
        span_s = job.until_s - job.from_s
        self._routine_at_s = min(now_s + span_s * 2 / 3, plan.good_until_s - 1.2 * self._routine_lead_s())
        return True

    def _lead_s(self, agents: int) -> float:
        return (self.lead.planning_s(self._flows.flows) + self.lead.delivery_s(agents)) * self._settings.speed

    def _routine_lead_s(self) -> float:
        """Nobody waits for a routine plan, so it can afford a wide margin."""
        return 1.5 * self._lead_s(self._settings.ports) + _ROUTINE_MARGIN_WALL_S * self._settings.speed
