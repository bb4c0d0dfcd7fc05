"""Servers on loopback that last as long as a `with` block."""

import json
import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

HOST = "127.0.0.1"
NODE_STRIDE = 10
PATIENCE_SECONDS = 120


def wait_for(what: Callable[[], str], condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE_SECONDS} s for {what()}")
        time.sleep(0.1)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True


def free_ports(count: int) -> int:
    """The first of them, below the ports of the other tests and of outgoing connections."""
    firsts = random.sample(range(16_000, 20_000, count), 20)
    return next(first for first in firsts if all(map(is_free, range(first, first + count))))


@contextmanager
def running(command: Sequence[str | Path], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def lone_server(*command: str | Path) -> Iterator[int]:
    port = free_ports(1)
    with (
        TemporaryDirectory() as folder,
        running([*command, "--bind", HOST, "--port", str(port)], cwd=folder, stdout=subprocess.DEVNULL),
    ):
        wait_for(lambda: f"{command[0]} to listen", lambda: is_listening(port))
        yield port


class Cluster:
    """The files through which `shoal-operator dev` is driven."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.base_port = free_ports(5 * NODE_STRIDE)
        self.generation = 0
        self.nodes = 0

    def port(self, index: int) -> int:
        return self.base_port + NODE_STRIDE * index

    def ask_for(self, nodes: int) -> None:
        # On a busy machine a node can be silent for seconds, so only a closed port means death.
        spec = {"nodes": nodes, "memory": "256Mi", "replication": {"failureTimeout": "10m", "replaceAfter": "10m"}}
        head = {"apiVersion": "shoalcache.io/v1alpha1", "kind": "CacheCluster", "metadata": {"name": "demo"}}
        (self.folder / "cluster.yaml").write_text(json.dumps({**head, "spec": spec}))
        self.generation, self.nodes = self.generation + 1, nodes

    def status(self) -> Any:
        path = self.folder / "data/status.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def wait_ready(self, after_epoch: int = 0) -> None:
        def is_ready() -> bool:
            status = self.status()
            return (
                status.get("observedGeneration") == self.generation
                and status["epoch"] > after_epoch
                and len(status["pids"]) == self.nodes
                and any(each["type"] == "Ready" and each["status"] == "True" for each in status["conditions"])
            )

        wait_for(lambda: f"a ready cluster: {self.status()}", is_ready)


@contextmanager
def three_nodes(programs: Path) -> Iterator[Cluster]:
    with TemporaryDirectory(prefix="shoal-test-") as folder, open(f"{folder}/dev.log", "wb") as output:
        cluster = Cluster(Path(folder))
        cluster.ask_for(3)
        arguments = ["dev", "cluster.yaml", "--data-dir", "data", "--base-port", str(cluster.base_port)]
        with running([programs / "shoal-operator", *arguments], cwd=folder, stdout=output, stderr=output):
            try:
                cluster.wait_ready()
                yield cluster
            except Exception:
                for log in sorted(cluster.folder.rglob("*.log")):
                    print(f"--- {log.name}", *log.read_text().splitlines()[-20:], sep="\n")
                raise
