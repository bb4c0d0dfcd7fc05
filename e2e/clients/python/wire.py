"""A RESP client that keeps every reply's exact type."""

import socket
from collections.abc import Sequence
from typing import NamedTuple, Self

from servers import HOST, PATIENCE_SECONDS

# Maps every byte to one character, so that binary values pass as text.
ENCODING = "latin-1"


class Reply(NamedTuple):
    """`kind` is the first byte, or the whole line for RESP2's two nulls."""

    kind: str
    text: str = ""
    items: tuple["Reply", ...] = ()

    def __str__(self) -> str:
        return self.kind + (f"[{', '.join(map(str, self.items))}]" if self.items else repr(self.text))


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((HOST, port), PATIENCE_SECONDS)
        self.input = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.input.close()
        self.socket.close()

    def call(self, *words: str) -> Reply:
        (reply,) = self.pipeline([words])
        if reply.kind == "-":
            raise RuntimeError(f"{words[0]} answered {reply.text}")
        return reply

    def pipeline(self, commands: Sequence[Sequence[str]]) -> list[Reply]:
        requests = (
            f"*{len(words)}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in words) for words in commands
        )
        self.socket.sendall("".join(requests).encode(ENCODING))
        return [self.receive() for _ in commands]

    def receive(self) -> Reply:
        line = self.input.readline().decode(ENCODING).removesuffix("\r\n")
        if not line:
            raise ConnectionError("the server closed the connection")
        kind, text = line[0], line[1:]
        if line in ("$-1", "*-1"):
            return Reply(line)
        if kind in "$=":
            return Reply(kind, self.input.read(int(text) + 2)[:-2].decode(ENCODING))
        if kind in "*~%>":
            count = int(text) * (2 if kind == "%" else 1)
            return Reply(kind, items=tuple(self.receive() for _ in range(count)))
        return Reply(kind, text)
