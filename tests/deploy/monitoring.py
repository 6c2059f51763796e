"""A real Prometheus on loopback, and the queries of the Grafana dashboards."""

import contextlib
import json
import math
import shutil
import socket
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from tests.emulator.processes import wait_for

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def dashboard(name):
    return json.loads((DEPLOY / "grafana" / "dashboards" / f"{name}.json").read_text())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Prometheus:
    def __init__(self, port):
        self._url = f"http://127.0.0.1:{port}/api/v1"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(self, path, **parameters):
        """None until it is ready. A bad query is an error."""
        try:
            with self._opener.open(f"{self._url}/{path}?{urllib.parse.urlencode(parameters)}") as response:
                return json.load(response)["data"]
        except urllib.error.URLError as error:
            if getattr(error, "code", 503) != 503:
                raise
            return None

    def values(self, query):
        answer = self.ask("query", query=query)
        return [float(series["value"][1]) for series in answer["result"]] if answer else []

    def until_scraped(self, targets):
        """Returns the job of each target."""
        with contextlib.suppress(AssertionError):
            wait_for(lambda: self._up(targets), "three scrapes of each target")
        found = self.ask("targets")["activeTargets"]
        assert [target["health"] for target in found] == ["up"] * targets, found
        return sorted(target["labels"]["job"] for target in found)

    def empty_panels(self, name):
        """The dashboard's queries that return no number, with the variables filled in as Grafana would."""
        board = dashboard(name)
        (variable,) = board["templating"]["list"]
        metric, label = variable["query"].removeprefix("label_values(").removesuffix(")").split(", ")
        choices = self.ask(f"label/{label}/values", **{"match[]": metric})
        chosen = "|".join(choices if variable.get("multi") else choices[:1])
        queries = [
            target["expr"].replace(f"${variable['name']}", chosen).replace("$__rate_interval", "5m")
            for panel in board["panels"]
            for target in panel.get("targets", ())
        ]
        assert queries
        return [query for query in queries if not any(map(math.isfinite, self.values(query)))]

    def _up(self, targets):
        return self.values("sum(count_over_time(process_cpu_seconds_total[1m]) >= bool 3)") == [targets]


@contextlib.contextmanager
def prometheus(program, config, folder):
    """Runs this configuration, only scraping faster. Its relative paths are in `folder`."""
    config = {**config, "global": {"scrape_interval": "250ms", "evaluation_interval": "250ms"}}
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(DEPLOY / "prometheus" / "alerts.yml", folder)
    port = free_port()
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--log.level=warn"
    with subprocess.Popen([program, *flags, f"--web.listen-address=127.0.0.1:{port}"], cwd=folder) as process:
        try:
            yield Prometheus(port)
        finally:
            process.kill()
