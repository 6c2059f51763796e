import ast
import json
import pkgutil
import subprocess
import sys
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

import coflow

PAIR = [("long", 0, 1, 256), ("short", 0, 1, 128)]


class LastFirst(coflow.Policy):
    name = "last-first"

    def decide(self, active, previous):
        return coflow.Decision(order=active.ids[::-1])


class Nameless(coflow.Policy):
    decide = LastFirst.decide


def test_importing_loads_nothing_and_using_loads_no_network_or_pandas():
    script = """
import json, sys, coflow
first = [name for name in ("numpy", "numba") if name in sys.modules]
from coflow import *
print(json.dumps(first + [name for name in ("ray", "grpc", "pandas", "matplotlib") if name in sys.modules]))
"""
    assert json.loads(subprocess.check_output([sys.executable, "-c", script])) == []


def test_type_checkers_see_the_objects_that_programs_get():
    tree = ast.parse(Path(coflow.__file__).read_text())
    typed = next(node for node in tree.body if isinstance(node, ast.If)).body
    seen = {
        name.name: getattr(import_module(line.module), name.name) for line in typed for name in line.names
    }
    assert seen == {name: getattr(coflow, name) for name in coflow.__all__}


def test_no_submodule_can_replace_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(coflow.__path__)} & set(coflow.__all__)


@pytest.mark.parametrize("suffix", ["", "_proto", "_coordinator", "_agents", "_emulator", "_cli"])
def test_every_package_is_marked_as_typed(suffix):
    assert (files(f"coflow{suffix}") / "py.typed").is_file()


def test_matrices_and_rows_give_the_same_flows():
    rng = np.random.default_rng(0)
    demand = rng.integers(0, 3, (4, 5, 5))
    rows = [(k, i, j, demand[k, i, j]) for k, i, j in np.ndindex(demand.shape) if demand[k, i, j]]
    for workload in coflow.from_matrices(demand), coflow.from_matrices(list(demand)), coflow.from_flows(rows):
        back = np.zeros(demand.shape)
        back[workload.coflow, workload.src, workload.dst] = workload.size_mb
        assert (back == demand).all()
        assert (workload.ids, workload.flows) == (("0", "1", "2", "3"), len(rows))
    assert coflow.from_matrices(demand[0]).coflows == 1


def test_values_can_be_given_by_id():
    workload = coflow.from_flows(PAIR, ports=3, release_s={"short": 4}, weight={"long": 2}, link_mb_per_s=64)
    assert (workload.ports, workload.weight.tolist()) == (3, [2, 1])
    assert coflow.simulate(workload).completion_s == pytest.approx([4, 6])


@pytest.mark.parametrize("policy", ["sincronia", LastFirst, LastFirst()])
def test_a_policy_is_a_name_a_class_or_an_instance(policy):
    workload = coflow.from_flows(PAIR)
    assert coflow.simulate(workload, policy).cct_s == pytest.approx([3, 1])
    assert coflow.compare(workload, policy).rows()[0]["ratio_to_bound"] == pytest.approx(1, abs=1e-3)


def test_options_reach_a_class():
    class Told(LastFirst):
        def decide(self, active, previous):
            return coflow.Decision(order=active.ids[:: -1 if self.options.gap == 0.5 else 1])

    workload = coflow.from_flows(PAIR)
    assert coflow.simulate(workload, Told).cct_s == pytest.approx([2, 3])
    assert coflow.simulate(workload, Told, coflow.PolicyOptions(gap=0.5)).cct_s == pytest.approx([3, 1])


def test_results_come_as_frames_that_own_their_data():
    workload = coflow.from_flows(PAIR, release_s=[0, 0.5])
    result = coflow.simulate(workload, LastFirst, segments=True)
    table = result.to_frame()
    assert table.to_numpy().tolist() == [["long", 1, 0, 3, 3, 1, 256], ["short", 1, 0.5, 1.5, 1, 1, 128]]
    table.loc[0, "weight"] = 9
    assert workload.weight[0] == 1
    schedule = result.segments_frame()[["coflow", "start_s", "mb"]].to_numpy().tolist()
    assert schedule == [["long", 0, 64], ["short", 0.5, 128], ["long", 1.5, 192]]
    ranked = coflow.compare(workload, ["fifo", LastFirst]).to_frame()
    assert ranked.set_index("policy")["mean_cct_s"].to_dict() == {"last-first": 2, "fifo": 2.25}


def test_without_pandas_only_frames_fail(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    result = coflow.simulate(coflow.from_flows(PAIR), LastFirst)
    assert result.summary()["mean_cct_s"] == 2
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_frame()


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda _: coflow.from_flows([]), "at least one flow"),
        (lambda _: coflow.from_flows([*PAIR, ("a", 0.5, 1, 1)]), r"flows\[2\] must be"),
        (lambda _: coflow.from_flows([("a", -1, 0, 1)]), "src -1 is out of range"),
        (lambda _: coflow.from_flows(PAIR, weight={"lnog": 1}), "names coflow 'lnog'"),
        (lambda _: coflow.from_matrices(np.ones((2, 3))), r"not \(2, 3\)"),
        (lambda _: coflow.from_matrices([np.eye(2), np.eye(3)]), "differ in size"),
        (lambda _: coflow.from_matrices([["a"]]), "not of type"),
        (lambda _: coflow.from_matrices([[1, np.nan], [0, 1]]), r"demand_mb\[0, 1\]"),
        (lambda _: coflow.from_matrices(-np.ones((1, 2, 2))), r"demand_mb\[0, 0, 0\]"),
        (lambda _: coflow.from_matrices(np.eye(2), ids=["a", "b"]), "2 ids for 1"),
        (lambda _: coflow.simulate("trace.txt"), "coflow.read_workload"),
        (lambda pair: coflow.simulate(pair, "vary"), "no policy 'vary'"),
        (lambda pair: coflow.simulate(pair, len), "not a policy"),
        (lambda pair: coflow.simulate(pair, coflow.Policy), "must define decide"),
        (lambda pair: coflow.compare(pair, [Nameless]), "needs a name"),
        (lambda pair: coflow.simulate(pair, LastFirst(), coflow.PolicyOptions()), "its own options"),
        (lambda pair: coflow.simulate(pair, LastFirst).segments_frame(), "segments=True"),
        (lambda pair: coflow.bound(pair, gap=-1), "gap"),
    ],
)
def test_bad_input_says_what_is_wrong(call, complaint):
    with pytest.raises(coflow.InputError, match=complaint):
        call(coflow.from_flows(PAIR))
