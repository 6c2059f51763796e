"""deploy/namespaces.sh. A user namespace stands in for root."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.deploy.monitoring import DEPLOY
from tests.emulator.processes import wait_for

SCRIPT = str(DEPLOY / "namespaces.sh")


@pytest.fixture
def script(program):
    for name in "ip", "tc", "setpriv":
        program(name)
    return [program("unshare"), "--map-root-user", SCRIPT]


def test_both_directions_of_each_link_are_shaped_and_the_status_is_the_commands(script):
    show = "tc -json qdisc show dev port2; ip netns exec host2 tc -json qdisc show dev eth0; exit 7"
    done = subprocess.run([*script, "--hosts", "3", "--mbit", "8", "sh", "-c", show], capture_output=True)
    shapers = [json.loads(line)[0] for line in done.stdout.splitlines()]
    assert [(each["kind"], each["options"]["rate"]) for each in shapers] == [("tbf", 1_000_000)] * 2
    assert done.returncode == 7


def test_nothing_is_left_when_the_script_is_killed(script):
    def namespaces():
        found = set()
        for process in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                found.add(os.readlink(f"/proc/{process}/ns/net"))
        return found

    stay = "readlink /proc/self/ns/net; ip netns exec host0 sh -c 'readlink /proc/self/ns/net; sleep 60'"
    with subprocess.Popen([*script, "sh", "-c", stay], stdout=subprocess.PIPE, text=True) as running:
        made = {running.stdout.readline().strip() for _ in range(2)}
        assert len(made & namespaces()) == 2
        running.kill()
        wait_for(lambda: not made & namespaces(), "the namespaces to go", 20)
    assert not Path("/run/netns/host0").exists()


@pytest.mark.parametrize(
    "words", ["--hosts 0 true", "--hosts 251 true", "--mbit 1x true", "--mbit", "-x", ""]
)
def test_bad_options_are_refused(words):
    done = subprocess.run([SCRIPT, *words.split()], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith(("error: ", "usage: "))
