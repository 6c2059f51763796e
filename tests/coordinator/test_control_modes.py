"""Reactive control, and small coflows that bypass the plan."""

import pytest

from tests.coordinator.fabric import TICK_S, Fabric, coflows
from tests.coordinator.test_protocol import assert_sound, random_workload


@pytest.mark.parametrize("mode", [{"control": "reactive"}, {"bypass_below_mb": 300}])
@pytest.mark.parametrize("seed", range(3))
def test_everything_arrives_once(seed, mode):
    assert_sound(Fabric(random_workload(seed), **mode).run())


def test_reactive_control_pushes_one_matching_after_each_completion():
    workload = coflows(9, *((0, 0, dst, 10 + dst) for dst in range(1, 9)))
    planned, reactive = Fabric(workload).run(), Fabric(workload, control="reactive").run()
    assert [len(timetable.slots) for _, port, timetable in reactive.timetables if port == 0] == [1] * 8
    assert 7 * 0.002 < reactive.completion_s[0] - planned.completion_s[0] < 7 * (TICK_S + 0.02)


def test_a_small_coflow_on_idle_links_needs_no_plan():
    workload = coflows(3, (0, 0, 1, 1), (0, 0, 2, 3), release_s=0.1)
    fabric = Fabric(workload, planning_s=0.5, bypass_below_mb=5).run()
    assert fabric.coordinator.costs["plans"] == 0
    assert fabric.completion_s[0] == pytest.approx(0.1 + 0.001 + 4 / 128)
    assert Fabric(workload, planning_s=0.5, bypass_below_mb=4).run().completion_s[0] > 0.6


def test_a_bypassing_coflow_shares_a_busy_link_and_the_planned_one_makes_up_its_loss():
    fabric = Fabric(coflows(3, (0, 0, 2, 256), (1, 0, 1, 16), release_s=[0, 1]), bypass_below_mb=20).run()
    assert fabric.completion_s == pytest.approx([2 + 3 / 8 / 2, 1 + 2 / 8], abs=0.02)
    assert_sound(fabric)


def test_a_bypassing_coflow_that_is_lost_gets_planned():
    fabric = Fabric(coflows(2, (0, 0, 1, 1), release_s=1), bypass_below_mb=5).run(0.9)
    fabric.delay_s = lambda port, message: None if getattr(message, "extra", False) else 0.001
    assert fabric.run().completion_s[0] < 1.2
    assert fabric.coordinator.costs["bypassed"] == 1
