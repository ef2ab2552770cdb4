"""Groups a reply's events into blocks, for the dialects that open and close each one."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from appliance.chat.conversation import ToolCall
from appliance.chat.events import Called, Event, Finished, Reasoning, Started, Text, TokenLogprobs, Usage

Kind = Literal["text", "reasoning", "call", "item"]


@dataclass
class Block:
    kind: Kind
    index: int
    call: ToolCall | None = None
    pieces: list[str] = field(default_factory=list)
    logprobs: list[TokenLogprobs] = field(default_factory=list)
    closed: bool = False
    item: dict[str, Any] = field(default_factory=dict)  # a dialect's own, which comes whole
    id: str = field(default_factory=lambda: secrets.token_hex(12))

    @property
    def text(self) -> str:
        return "".join(self.pieces)


Change = tuple[Literal["open", "add", "close"], Block]


class Blocks:
    def __init__(self) -> None:
        self.all: list[Block] = []
        self.started = Started("", Usage())
        self.finished: Finished | None = None

    def take(self, event: Event) -> Iterator[Change]:
        """Each change is yielded while the block is as that change left it."""
        match event:
            case Started():
                self.started = event
            case Text(text, logprobs):
                yield from self._add("text", text, logprobs=logprobs)
            case Reasoning(text):
                yield from self._add("reasoning", text)
            case Called(call):
                yield from self._add("call", call.arguments, call)
                yield from self._close()
            case Finished():
                self.finished = event
                if not self.all:
                    self.all.append(Block("text", 0))
                    yield "open", self.all[0]
                yield from self._close()

    def take_item(self, item: dict[str, Any]) -> Iterator[Change]:
        yield from self._close()
        self.all.append(Block("item", len(self.all), item=item))
        yield "open", self.all[-1]
        yield from self._close()

    @property
    def open(self) -> Block | None:
        return self.all[-1] if self.all and not self.all[-1].closed else None

    def _add(
        self, kind: Kind, text: str, call: ToolCall | None = None, logprobs: list[TokenLogprobs] | None = None
    ) -> Iterator[Change]:
        if not self.open or self.open.kind != kind:
            yield from self._close()
            self.all.append(Block(kind, len(self.all), call))
            yield "open", self.all[-1]
        self.all[-1].pieces.append(text)
        self.all[-1].logprobs += logprobs or []
        yield "add", self.all[-1]

    def _close(self) -> Iterator[Change]:
        if block := self.open:
            block.closed = True
            yield "close", block
