"""Run as a program: starts a Ray cluster of several nodes, then the given command against it.

It uses Ray's internals, so it refuses to run anywhere but in a network namespace that has only loopback.
The head has no CPUs. Afterwards `nodes.json` lists each node's CPUs and the actors that it ran.
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

WORKER_NODES = 2


def main(command):
    interfaces = [name for _, name in socket.if_nameindex()]
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert "lo" in interfaces, interfaces
    assert not routes, routes

    sys.stdout = sys.stderr  # Ray prints its news there, and standard output is the command's
    import ray
    from ray.cluster_utils import Cluster

    small = {"num_gpus": 0, "resources": {"TPU": 0}, "object_store_memory": 80 << 20}
    # The head must come from ray.init. Any other tries to tell Ray's makers that its statistics are off.
    head = ray.init(address="local", include_dashboard=False, num_cpus=0, log_to_driver=False, **small)
    cluster = Cluster()
    cluster.head_node = ray._private.worker._global_node
    for _ in range(WORKER_NODES):
        cluster.add_node(wait=False, num_cpus=1, node_ip_address="127.0.0.1", **small)
    while len(ray.nodes()) <= WORKER_NODES:
        time.sleep(0.05)

    status = subprocess.run([*command, "--ray-address", head.address_info["gcs_address"]]).returncode
    homes = [actor["Address"]["NodeID"] for actor in ray._private.state.actors().values()]
    nodes = [[node["Resources"].get("CPU", 0), homes.count(node["NodeID"])] for node in ray.nodes()]
    Path("nodes.json").write_text(json.dumps(nodes))
    for node in cluster.worker_nodes:
        node.kill_all_processes(check_alive=False, allow_graceful=False)
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
