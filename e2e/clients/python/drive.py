"""usage: drive.py PROGRAMS INSTALLED

Runs real clients, with their default settings, while a cluster scales and its nodes are killed.

Each program takes the first node's plain port and cluster port, and ends when its input closes. Each
of its clients repeats a step that writes a new key and reads it back, and prints one line for it:

    NAME ok KEY TEXT     the write was acknowledged, so KEY must contain TEXT from now on
    NAME error MESSAGE   the library gave an error, which is allowed only when its node has gone
    NAME wrong KEY       something else was read back, which is never allowed
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from servers import Cluster, running, three_nodes, wait_for
from wire import Connection

LIBRARIES = ["redis-py", "ioredis", "node-redis", "go-redis", "redis-rs", "lettuce", "jedis"]
INTEGRATIONS = ["django", "redis-py-lock", "redis-py-cache", "express-session"]
CLUSTER_CLIENTS = [f"{name}-cluster" for name in LIBRARIES]
EVERY_CLIENT = LIBRARIES + CLUSTER_CLIENTS + INTEGRATIONS
# In a row, and so over every node, before a client counts as working.
GOOD_STEPS = 15


@dataclass
class Record:
    written: list[tuple[str, str]] = field(default_factory=list)
    good_steps: int = 0
    excused: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


class Clients:
    def __init__(self) -> None:
        self.records = {name: Record() for name in EVERY_CLIENT}
        self.phase = "start"
        self.may_fail: Collection[str] = ()
        self.lock = threading.Lock()

    def follow(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            name, outcome, rest = line.decode().rstrip("\n").split(" ", 2)
            record = self.records[name]
            with self.lock:
                record.good_steps = record.good_steps + 1 if outcome == "ok" else 0
                if outcome == "ok":
                    key, text = rest.split(" ")
                    record.written.append((key, text))
                else:
                    excused = outcome == "error" and name in self.may_fail
                    (record.excused if excused else record.faults).append(f"{self.phase}: {outcome} {rest}")

    def through(self, phase: str, action: Callable[[], None], may_fail: Collection[str] = ()) -> None:
        started = time.monotonic()
        self.phase, self.may_fail = phase, may_fail
        action()
        with self.lock:
            for record in self.records.values():
                record.good_steps = 0
        wait_for(lambda: f"{self.lagging()} after {phase}", lambda: not self.lagging())
        print(f"{phase}: every client works after {time.monotonic() - started:.0f} s", flush=True)

    def lagging(self) -> list[str]:
        return [name for name, record in self.records.items() if record.good_steps < GOOD_STEPS]

    def read_back(self, port: int) -> None:
        with Connection(port) as connection:
            connection.call("SHOAL.CONSISTENCY", "strong")
            for record in self.records.values():
                written = record.written[:]
                values = connection.pipeline([["GET", key] for key, _ in written])
                for (key, text), value in zip(written, values, strict=True):
                    if value.kind != "$" or text not in value.text:
                        record.faults.append(f"{key} should contain {text}, and is {value}")

    def report(self) -> None:
        for name, record in self.records.items():
            print(f"{name:20}{len(record.written):5} writes{len(record.excused):4} errors from nodes that went")
            for line in record.excused[:3] + [f"FAILED {fault}" for fault in record.faults[:5]]:
                print(f"    {line:.200}")


def scale(cluster: Cluster, nodes: int) -> None:
    cluster.ask_for(nodes)
    cluster.wait_ready()


def kill(cluster: Cluster, index: int) -> None:
    before, name = cluster.status(), f"demo-{index}"
    pid = before["pids"][name]
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: f"a new {name}", lambda: cluster.status()["pids"].get(name, pid) != pid)
    cluster.wait_ready(after_epoch=before["epoch"])


def commands(programs: Path, installed: Path) -> list[list[str | Path]]:
    return [
        [sys.executable, Path(__file__).with_name("clients.py")],
        ["node", installed / "node/clients.js"],
        [installed / "go/clients"],
        [programs / "redis-rs-client"],
        ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{installed}/java:{installed}/java/lib/*", "Clients"],
    ]


def main() -> None:
    programs, installed = (Path(argument).resolve() for argument in sys.argv[1:])
    clients = Clients()
    with three_nodes(programs) as cluster, ExitStack() as stack:
        stack.callback(clients.report)
        ports = [str(cluster.port(0)), str(cluster.port(0) + 1)]
        for command in commands(programs, installed):
            log = stack.enter_context(open(cluster.folder / f"{Path(command[-1]).name}.log", "wb"))
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            process = stack.enter_context(running([*command, *ports], **pipes))
            threading.Thread(target=clients.follow, args=[process.stdout], daemon=True).start()
        clients.through("start", lambda: None)
        clients.through("scaling out", lambda: scale(cluster, 4))
        # These are clients of the node that goes, and may not have asked it anything since its last handover.
        clients.through("scaling in", lambda: scale(cluster, 3), may_fail=CLUSTER_CLIENTS)
        clients.through("killing another node", lambda: kill(cluster, 1), may_fail=EVERY_CLIENT)
        clients.through("killing the clients' node", lambda: kill(cluster, 0), may_fail=EVERY_CLIENT)
        clients.read_back(cluster.port(1))
    failed = sum(bool(record.faults) for record in clients.records.values())
    print(f"clients: {len(clients.records) - failed} passed, {failed} failed")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
