import json
import sys
from pathlib import Path

import pytest

from coflow_cli.main import main

SHUFFLES = "4 2\n1 0 3 2 0 1 2 3:10.0 2:4.5\n2 1500 1 3 1 0:2.0\n"
UNEVEN = "coflow,release_s,src,dst,size_mb,weight\nx,0.0004,a,c,1.5,2\nx,0.0004,b,c,2.5,2\n"


@pytest.fixture
def coflow(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("shuffles").write_text(SHUFFLES)
    Path("uneven").write_text(UNEVEN)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["coflow", *line.split()])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # typer replaces it
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call


def test_a_trace_comes_back_unchanged_through_csv_and_json(coflow):
    assert coflow("convert shuffles a.csv")[0] == coflow("convert a.csv b.json")[0] == 0
    status, out, err = coflow("convert b.json - --to coflowsim")
    assert (status, out) == (0, SHUFFLES)
    assert "CoflowSim itself rounds" in err


@pytest.mark.parametrize(
    ("to", "text", "change"),
    [
        ("coflow-benchmark", "3 1\nx 0 2 0 1 1 2:4.0\n", "not even shuffles"),
        ("sincronia", "3 1\n0 0 2 2 1 0 2 2 1 2 3\n", "2 flows grow by 1 MB"),
    ],
)
def test_a_change_of_meaning_is_refused_until_asked_for(coflow, to, text, change):
    status, _, err = coflow(f"convert uneven out --to {to}")
    assert (status, Path("out").exists()) == (2, False)
    assert all(words in err for words in ("--lossy", "Weights", "whole ms", change))
    report = json.loads(coflow(f"convert uneven out --to {to} --lossy --json")[1])
    assert (Path("out").read_text(), len(report["changes"])) == (text, 3)
    assert "Host names" in report["notes"][0]
    assert json.loads(coflow("inspect out --json")[1])["format"] == to


def test_a_file_is_replaced_only_by_force(coflow):
    status, _, err = coflow("convert shuffles uneven --to csv")
    assert (status, "--force" in err, Path("uneven").read_text()) == (2, True, UNEVEN)
    assert coflow("convert shuffles uneven --to csv --force")[0] == 0
    assert (
        Path("uneven").read_text().startswith("coflow,release_s,src,dst,size_mb,format_version\n1,0.0,2,3,")
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("shuffles out", "--to"),
        ("shuffles out --to xml", "must be one of"),
        ("shuffles out.csv --link-rate 10", "Link rates"),
        ("shuffles out.csv --first-port 1", "is for CSV"),
        ("shuffles out --to sincronia --lossy --arrival-scale 1e9", "2,147,483,647"),
        ("shuffles - --to csv --json", "standard output"),
    ],
)
def test_a_refusal_writes_nothing(coflow, line, words):
    status, out, err = coflow(f"convert {line}")
    assert (status, out, words in err) == (2, "", True)
    assert sorted(path.name for path in Path().iterdir()) == ["shuffles", "uneven"]


def test_segments_name_the_hosts(coflow):
    Path("named").write_text("coflow,src,dst,size_mb\nx,=a,b,128\n")
    assert coflow("simulate named --policy fifo --out run --segments")[0] == 0
    assert Path("run/segments.csv").read_text().splitlines()[1] == "x,'=a,b,0.0,1.0,128.0"
