"""When two replies count as the same. Everything that is not exact equality is on this page."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from grammar import EXTREMES, Command
from wire import Reply

UNORDERED = {"KEYS", "HKEYS", "HVALS", "SMEMBERS", "SINTER", "SUNION", "SDIFF", "SPOP"}
SCANS = {"SSCAN", "HSCAN", "ZSCAN"}
RANDOM = {"HRANDFIELD", "SRANDMEMBER", "ZRANDMEMBER"}
# How many milliseconds each one's unit is.
TIMES = {"TTL": 1000, "PTTL": 1, "EXPIRETIME": 1000, "PEXPIRETIME": 1}
# The servers get each command at different times.
SKEW_MS = 120_000


def comparable(commands: Iterable[Command]) -> Iterator[Command]:
    for command in filter(is_comparable, commands):
        yield command
        # Shoal aborts a WATCH after these where Redis may not: the first two whatever its keys and database,
        # and the last when it only lengthened the string.
        if command[0] in ("FLUSHDB", "SWAPDB") or (command[0] == "BITFIELD" and "FAIL" in command):
            yield ["UNWATCH"]


def is_comparable(command: Command) -> bool:
    """False where Redis 8 is known to differ from 7.2, or from its own manual, or leaves the data to chance."""
    name = command[0]
    if name == "SPOP":
        # With a count, the grammar takes all members or none.
        return len(command) != 2
    if name in SCANS:
        # Cursors are private, so only a scan of one page can be compared.
        return command[2:5] == ["0", "COUNT", "1000"]
    if name == "LSET":
        # Redis cuts the index to 32 bits.
        return set(command[2:3]).isdisjoint(EXTREMES)
    if name == "BITFIELD" and "SAT" in command:
        # Redis's own arithmetic overflows, and it saturates these upwards.
        return not any(word.startswith("-922") for word in command)
    if name.startswith(("ZRANGE", "ZREVRANGE")):
        # In 7.2 a negative offset gives nothing. In 8 that depends on the encoding.
        return not any(word == "LIMIT" and offset.startswith("-") for word, offset in pairwise(command))
    return True


def agree(command: Command, ours: Reply, theirs: Reply) -> bool:
    name = command[0]
    if ours == theirs:
        return True
    if name in TIMES and ours.kind == theirs.kind == ":":
        times = int(ours.text), int(theirs.text)
        return min(times) > 0 and (max(times) - min(times)) * TIMES[name] < SKEW_MS
    return normal(name, ours) == normal(name, theirs)


def normal(name: str, reply: Reply) -> Reply:
    if reply.kind == "-":
        return reply
    if name in RANDOM:
        return shape(reply)
    if name in UNORDERED:
        return ordered(reply, 1)
    if name == "HGETALL":
        return ordered(reply, 2)
    if name in SCANS and len(reply.items) == 2:
        cursor, page = reply.items
        return reply._replace(items=(cursor, ordered(page, 1 if name == "SSCAN" else 2)))
    return reply


def shape(reply: Reply) -> Reply:
    return Reply(reply.kind, items=tuple(map(shape, reply.items)))


def ordered(reply: Reply, width: int) -> Reply:
    groups = sorted(reply.items[first : first + width] for first in range(0, len(reply.items), width))
    return reply._replace(items=tuple(item for group in groups for item in group))
