import bz2
import hashlib
import lzma

import pytest

from coflow.errors import InputError
from coflow.formats import limits, read_trace, read_workload

CLEAN = "4 2\n7 1500 2 0 1 2 2:10.0 3:4\nlast 0 1 3 1 3:0.5\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "trace.txt"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        "\ufeff\ufeff" + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", " \t "),
        CLEAN.replace("\n", " # a: note\n\n  \n"),
        ("# café\n" + CLEAN).encode("cp1252"),
        *(("\ufeff" + CLEAN).encode(name) for name in ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"]),
    ],
)
def test_flows_come_mapper_by_mapper_however_the_file_was_saved(saved, content):
    path = saved(content)
    trace = read_trace(path)
    workload = trace.workload
    assert (trace.format, trace.sha256) == ("coflow-benchmark", hashlib.sha256(path.read_bytes()).hexdigest())
    assert (workload.ports, workload.ids, workload.release_s.tolist()) == (4, ("7", "last"), [1.5, 0])
    assert workload.src.tolist() == [0, 0, 1, 1, 3]
    assert workload.dst.tolist() == [2, 3, 2, 3, 3]
    assert workload.size_mb.tolist() == [5, 2, 5, 2, 0.5]


@pytest.mark.parametrize(("first", "second"), [("1.5", "0"), ("1.5000", "0"), ("1.500", "0.000")])
def test_an_arrival_may_have_decimals_that_cannot_be_thousands(saved, first, second):
    content = CLEAN.replace("1500", first).replace("last 0", f"last {second}")
    assert read_workload(saved(content)).release_s.tolist() == [0.0015, 0]


def test_a_repeated_port_adds_up(saved):
    workload = read_workload(saved("2 1\n1 0 2 0 0 2 1:6 1:2\n"))
    assert workload.size_mb.tolist() == [8]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", " is empty"),
        ("\n# nothing\n", " is empty"),
        (b"4 1\n\x00\x01", "line 2: .*binary"),
        (bz2.compress(CLEAN.encode()), "bunzip2"),
        (lzma.compress(CLEAN.encode()), "unxz"),
        ("\n<!DOCTYPE html>\n<html>\n", "web page"),
        (CLEAN.replace("1500", "1.500"), "line 2: .*thousands or decimals.*--decimal-mark comma for 1500,"),
        (CLEAN.replace("1500 2", "1500 2.0"), "line 2: the count of mappers is '2.0': write a whole number"),
        (CLEAN.replace("3:4", "3: 4"), "line 2: '4' stands among the reducers"),
        ("some words and more\n", "line 1: .*not a known trace format"),
        ("4 2\n", "line 1: .*ends after 0 of the 2"),
        (CLEAN[:14], "line 2: .*truncated"),
        (CLEAN[:26], "line 2: the count of reducers is '2', but 1 follow"),
        (CLEAN[:-4], "line 3: the size .* is ''"),
        (CLEAN.replace("4 2", "4 3"), "line 3: .*ends after 2 of the 3"),
        (CLEAN.replace("4 2", "4 1"), "line 3: .*promises 1"),
        (CLEAN.replace("1500 2", "1500 3"), "line 2: the count of mappers is '3', but 2 follow"),
        ("#\n\n" + CLEAN.replace("last", "7"), "line 5: .*already on line 4"),
        (CLEAN.replace("last", "a\u202eb"), "line 3: .*invisible"),
        (CLEAN.replace("3:4", "4:4"), "line 2: a reducer's port is '4'.*use 0 to 3"),
        (CLEAN.replace("0 1 2 2", "0 -1 2 2"), "line 2: a mapper's port is '-1'.*out of range"),
        (CLEAN.replace("0 1 2 2", "0 1.5 2 2"), "line 2: .*whole number"),
        (CLEAN.replace("1500", "-1"), "line 2: the arrival time is '-1'"),
        *(
            (CLEAN.replace("0.5", bad), "line 3: .*finite")
            for bad in ["-1", "nan", "inf", "1e99", "-0,5", "1_0"]
        ),
        (CLEAN.replace("4 2", "1000000000 2"), "line 1: .*ports.*1 to 1,000,000"),
        pytest.param(CLEAN.replace("4 2", "4 " + "9" * 5000), "line 1: .*coflows.*out of range", id="digits"),
        pytest.param(f"4 1\n1 0 9000 {'0 ' * 9000} 9000 {'1:1 ' * 9000}", "line 2: .*limit", id="explodes"),
    ],
)
def test_a_mistake_names_the_file_and_the_line(saved, content, message):
    with pytest.raises(InputError, match=f"trace.txt.*{message}"):
        read_workload(saved(content))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="absent does not exist"):
        read_workload(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_workload(tmp_path)


@pytest.mark.parametrize(("limit", "value"), [("MAX_FILE_BYTES", len(CLEAN)), ("MAX_FLOWS", 5)])
def test_limits_hold_for_the_whole_file(saved, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    assert read_workload(saved(CLEAN)).flows == 5
    monkeypatch.setattr(limits, limit, value - 1)
    with pytest.raises(InputError, match="over the limit"):
        read_workload(saved(CLEAN))
