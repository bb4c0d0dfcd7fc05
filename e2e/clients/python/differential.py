"""Sends the same random commands to a three-node cluster's plain port and to the redis-server on PATH."""

import argparse
import sys
from collections import deque
from pathlib import Path

from comparison import agree, comparable
from grammar import KEYS, WORDS, Command, Grammar
from servers import lone_server, three_nodes
from wire import Connection

PEER = ["redis-server", "--save", "", "--locale-collate", "C"]
SEQUENCES_AT_ONCE = 8
# A seed's run is cut into rounds. Each has empty databases, and the next node and protocol.
ROUND_SEQUENCES = 2000
SHOWN_COMMANDS = 30
# These compare what was left behind, and not only what was answered.
STRINGS = ["MGET", *KEYS["str"]]
INSPECTION = [
    [name, key, *rest]
    for key in WORDS["any"]
    for name, *rest in map(str.split, ["GET", "HGETALL", "LRANGE 0 -1", "SMEMBERS", "ZRANGE 0 -1 WITHSCORES", "PTTL"])
]


class Difference(Exception):
    pass


class Pair:
    def __init__(self, ours: Connection, theirs: Connection) -> None:
        self.ours, self.theirs = ours, theirs
        self.history: deque[str] = deque(maxlen=SHOWN_COMMANDS)
        self.queued: list[Command] = []
        self.count = 0

    def compare(self, commands: list[Command]) -> None:
        replies = zip(commands, self.ours.pipeline(commands), self.theirs.pipeline(commands), strict=True)
        for command, ours, theirs in replies:
            self.history.append(f"{command!s:.300} -> {theirs!s:.200}")
            self.count += 1
            if command == ["EXEC"] and ours.kind == theirs.kind == "*" and len(ours.items) == len(theirs.items):
                same = all(agree(*each) for each in zip(self.queued, ours.items, theirs.items, strict=True))
            else:
                same = agree(command, ours, theirs)
            if not same:
                raise Difference("\n".join([*self.history, f"Shoal: {ours}", f"Redis: {theirs}"]))
            self.queued = [] if command == ["MULTI"] else self.queued
            if (theirs.kind, theirs.text) == ("+", "QUEUED"):
                self.queued.append(command)


def run_round(grammar: Grammar, port: int, peer_port: int, protocol: str) -> int:
    with Connection(port) as ours, Connection(peer_port) as theirs:
        for connection in (ours, theirs):
            connection.call("HELLO", protocol)
            connection.call("FLUSHALL")
        pair = Pair(ours, theirs)
        for _ in range(ROUND_SEQUENCES // SEQUENCES_AT_ONCE):
            commands = [command for _ in range(SEQUENCES_AT_ONCE) for command in grammar.sequence()]
            pair.compare([*comparable(commands), STRINGS])
        pair.compare(INSPECTION)
        return pair.count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, help="the folder with shoal-node and shoal-operator")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    failed = 0
    with three_nodes(options.programs.resolve()) as cluster, lone_server(*PEER) as peer:
        for seed in range(options.seed, options.seed + options.rounds):
            protocol = str(2 + seed % 2)
            print(f"seed {seed}, RESP{protocol}: ", end="", flush=True)
            try:
                print(run_round(Grammar(seed), cluster.port(seed % 3), peer, protocol), "replies agree")
            except Difference as difference:
                print(f"FAILED after\n{difference}")
                failed += 1
    print(f"differential: {options.rounds - failed} passed, {failed} failed")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
