"""The optima that HiGHS found for the whole model of public traces."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from coflow.formats import read_workload
from coflow.lp import solve_workload
from coflow_cli.main import app

SHUFFLES_OPTIMUM_S = 1426.1195
FACEBOOK_OPTIMA_S = {
    "all, at once": 21_490.294,
    "all, a tenth": 93_412.479,
    "all, recorded": 779_878.464,
    "wide, at once": 20_891.201,
    "wide, a tenth": 36_161.650,
    "wide, the first releases": 22_864.649,
}


@pytest.fixture(scope="module")
def facebook(shared):
    whole = read_workload(shared / "traces" / "FB2010-1Hr-150-0.txt")
    wide = whole.with_min_flows(50)
    return {
        "all, at once": whole.with_arrival_scale(0),
        "all, a tenth": whole.with_arrival_scale(0.1),
        "all, recorded": whole,
        "wide, at once": wide.with_arrival_scale(0),
        "wide, a tenth": wide.with_arrival_scale(0.1),
        "wide, the first releases": replace(wide, release_s=whole.release_s[: wide.coflows] / 10),
    }


# The slowest exact solves are left to the benchmark, which checks them against HiGHS itself.
@pytest.mark.parametrize("name", ["all, recorded", "wide, at once", "wide, a tenth"])
def test_exact_optima_of_the_facebook_trace(facebook, name):
    solution = solve_workload(facebook[name], gap=0)
    assert solution.lower_bound_s == pytest.approx(FACEBOOK_OPTIMA_S[name], rel=1e-7)
    assert solution.gap <= 1e-9


@pytest.mark.parametrize("name", FACEBOOK_OPTIMA_S)
def test_the_default_gap_brackets_them(facebook, name):
    solution = solve_workload(facebook[name])
    assert solution.lower_bound_s - 1e-3 <= FACEBOOK_OPTIMA_S[name] <= solution.objective_s + 1e-3
    assert solution.gap <= 1e-3


def bound(shared, *options):
    result = CliRunner().invoke(app, ["bound", str(shared / "reference" / "shuffles-20x60.txt"), *options])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_command_is_exact_unless_given_a_gap(shared):
    exact, rough = (json.loads(bound(shared, "--json", *options)) for options in ([], ["--gap", "0.02"]))
    assert exact["lower_bound_s"] == pytest.approx(SHUFFLES_OPTIMUM_S, rel=1e-7)
    assert exact["gap"] <= 1e-9 < rough["gap"] <= 0.02
    assert rough["lower_bound_s"] < SHUFFLES_OPTIMUM_S < rough["objective_s"]


def test_the_command_says_when_time_ran_out(shared):
    stopped = json.loads(bound(shared, "--json", "--time-limit", "0"))
    assert stopped["timed_out"]
    assert stopped["lower_bound_s"] < SHUFFLES_OPTIMUM_S < stopped["objective_s"]
    assert "stopped by the time limit" in bound(shared, "--time-limit", "0")
