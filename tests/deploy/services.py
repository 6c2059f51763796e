"""The `coflow` command lines of the compose file and of the systemd units, and a program that runs them.

Some listen on every address, so the program refuses to run outside a network namespace that has no route.
It prints what a Prometheus with the matching configuration saw of one coflow.
"""

import configparser
import contextlib
import json
import os
import shlex
import string
import subprocess
import sys
from pathlib import Path

from tests.deploy.monitoring import DEPLOY, load, prometheus
from tests.emulator.processes import wait_for

COFLOW = [sys.executable, "-m", "coflow_cli"]
UNITS = sorted((DEPLOY / "systemd").glob("*.service"))


def unit_service(path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(path.read_text().replace("\\\n", " "))
    return unit["Service"]


def compose_commands():
    services = load("compose.yaml")["services"].values()
    return [(shlex.split(each["command"]), each["environment"]) for each in services if "build" in each]


def unit_commands(keys):
    lines = (DEPLOY / "systemd" / "coflow.env").read_text().splitlines()
    env = dict(line.split("=") for line in lines if line and not line.startswith("#"))
    env["COFLOW_TLS"] = keys
    starts = [shlex.split(unit_service(path)["ExecStart"])[1:] for path in UNITS]
    return [([string.Template(word).substitute(env) for word in words], env) for words in starts]


def main(kind, prometheus_program):
    assert not Path("/proc/net/route").read_text().splitlines()[1:]
    tls = kind == "systemd"
    commands = unit_commands("keys") if tls else compose_commands()
    config = load(f"prometheus/prometheus{'-tls' * tls}.yml")
    with contextlib.ExitStack() as stack:
        monitor = stack.enter_context(prometheus(prometheus_program, config, Path.cwd()))
        started = [subprocess.Popen([*COFLOW, *words], env=os.environ | env) for words, env in commands]
        for process in started:
            stack.callback(process.kill)
        submit = "submit --flow 0:7:8 --flow 5:1:16 --wait --patience 150" + " --tls keys" * tls
        subprocess.run([*COFLOW, *submit.split()], check=True, stdout=sys.stderr)
        seen = {"jobs": monitor.until_scraped(len(commands))}
        wait_for(lambda: monitor.values("coflow_cct_workload_seconds_count") == [1], "the completion")
        wait_for(
            lambda: monitor.values("sum(coflow_agent_joined_ports)") == monitor.values("coflow_ports"), "all"
        )
        seen["delivered_mb"] = monitor.values("coflow_delivered_bytes_total / 2^20")
        seen["empty_panels"] = monitor.empty_panels("coflow-agents")
        for process in started:
            process.terminate()
        seen["statuses"] = [process.wait(30) for process in started]
    print(json.dumps(seen))


if __name__ == "__main__":
    main(*sys.argv[1:])
