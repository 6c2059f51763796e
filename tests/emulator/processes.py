"""Runs `coflow run` as a user would, and finds every process that it started."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.request
import uuid
from pathlib import Path


# Ray's processes write their titles over their environment, but they all keep their working directory.
def processes_in(folder):
    """The command lines of the living processes that work in this folder, by process id."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (entry / "cwd").readlink() == folder:
                found[int(entry.name)] = (entry / "cmdline").read_text().replace("\0", " ")
    return found


def wait_for(condition, what, timeout_s=150):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def kill_all_in(folder):
    for pid in processes_in(folder):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


class LiveRun:
    """`coflow run --json` in a folder and a process group of its own."""

    def __init__(self, root, trace, line, *, launcher=(), program=("-m", "coflow_cli"), env=None):
        self.folder = root.resolve() / uuid.uuid4().hex[:8]
        self.folder.mkdir()
        (self.folder / "trace").write_text(trace)
        with open(self.folder / "stdout", "w") as out, open(self.folder / "stderr", "w") as err:
            self.process = subprocess.Popen(
                [*launcher, sys.executable, *program, "run", "trace", "--json", *line.split()],
                cwd=self.folder,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                # A shell starts background jobs with Ctrl-C ignored.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def stderr(self):
        return (self.folder / "stderr").read_text()

    @property
    def summary(self):
        return json.loads((self.folder / "stdout").read_text())

    def until(self, condition, what):
        def check():
            assert self.process.poll() is None, self.stderr
            return condition()

        return wait_for(check, what)

    def find(self, words):
        """The id and command line of one of the run's processes."""
        return self.until(lambda: [p for p in processes_in(self.folder).items() if words in p[1]], words)[0]

    def until_a_coflow_completes(self):
        url = self.until(lambda: re.search(r"Metrics: (\S+)\n", self.stderr), "the metrics URL")[1]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        # Waiting for the next report as well gives the news of the completion time to reach the run.
        self.until(lambda: _metric(opener, url, "coflow_cct_.*_count") >= 1, "a completion")
        then = _metric(opener, url, "coflow_delivered.*_total")
        self.until(lambda: _metric(opener, url, "coflow_delivered.*_total") > then, "more progress")

    def finish(self):
        """The exit status, once the run has ended and left nothing behind."""
        status = self.process.wait(150)
        wait_for(lambda: not processes_in(self.folder), "the run's processes to end", 10)
        assert "Traceback" not in self.stderr, self.stderr
        return status

    def close(self):
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(AssertionError):
            wait_for(lambda: not processes_in(self.folder), "the run's processes to end", 5)
        kill_all_in(self.folder)


def _metric(opener, url, name):
    with opener.open(url, timeout=30) as response:
        return float(re.search(rf"^{name} (\S+)$", response.read().decode(), re.MULTILINE)[1])
