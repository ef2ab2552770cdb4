"""A chat, as the server stores it."""

import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec
from msgspec import Struct, field

from tui.chat.attachments import Attached
from tui.client import Json
from tui.wire import ToolResult

# Label, task profile, and whether the model thinks first.
PRESETS = {
    "general": ("General", "general", False),
    "thinking": ("Thinking", "general", True),
    "coding": ("Coding, with thinking", "coding", True),
    "reasoning": ("Reasoning, with thinking", "reasoning", True),
}
_OF_CALLS = {"tool_calls", "tool_call_id"}


class Message(Struct, eq=False):
    role: str
    content: str = ""
    reasoning: str = ""
    tool_results: list[Json] = field(default_factory=list)  # saved whole
    tool_messages: list[Json] = field(default_factory=list)  # the reply in the parts that the model read
    note: str = ""
    files: list[Attached] = field(default_factory=list)

    def results(self, start: int = 0) -> Iterator[ToolResult]:
        for record in self.tool_results[start:]:
            try:
                yield msgspec.convert(record, ToolResult)
            except msgspec.ValidationError:  # any client may have saved the chat
                yield ToolResult()

    def as_sent(self) -> list[Json]:
        if self.tool_messages:
            return [each for each in self.tool_messages if each.get("content") or each.keys() & _OF_CALLS]
        if not (self.content or self.files):
            return []
        parts = [*(file.part() for file in self.files), {"type": "text", "text": self.content}]
        # With its thinking, which a template may keep: the server then has the whole chat cached.
        thought = {"reasoning_content": self.reasoning} if self.reasoning else {}
        return [{"role": self.role, "content": parts if self.files else self.content} | thought]


class Conversation(Struct, kw_only=True):
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    title: str = ""
    model: str | None = None
    system: str = ""
    preset: str = "general"
    left_out: int = 0
    messages: list[Message] = field(default_factory=list)

    def say(self, text: str, files: Sequence[Attached] = ()) -> Message:
        self.title = self.title if self.messages else " ".join(text.split() or [f.name for f in files])[:60]
        self.messages.append(message := Message("user", text, files=[*files]))
        return message

    def cut_at(self, message: Message, kept_files: Sequence[Attached] = ()) -> None:
        """Drop this message and all after it. Older ones may have been left out only to fit its files."""
        start = self.messages.index(message)
        if any(file not in kept_files for dropped in self.messages[start:] for file in dropped.files):
            self.left_out = 0
        del self.messages[start:]
        questions = [index for index, kept in enumerate(self.messages) if kept.role == "user"]
        self.left_out = min(self.left_out, max(questions, default=0))

    def last(self, role: str) -> Message | None:
        return next((message for message in reversed(self.messages) if message.role == role), None)

    def later_start(self) -> int | None:
        """Where to begin so that the older half is left out. None if only one question is left."""
        starts = [
            i for i, message in enumerate(self.messages) if message.role == "user" and i > self.left_out
        ]
        return starts[len(starts) // 2] if starts else None

    def _sent(self) -> list[Message]:
        """For each message of the request, the one that it is from."""
        return [
            message
            for message in self.messages[self.left_out :]
            for _ in ([message] if message.files else message.as_sent())  # which would read the files
        ]

    def file_at(self, param: str) -> tuple[Message, Attached] | None:
        """The attachment that the server means by a place in `request`."""
        if found := re.fullmatch(r"messages\[(\d+)\]\.content\[(\d+)\]", param):
            with suppress(IndexError):
                message = self._sent()[int(found[1]) - bool(self.system)]
                return message, message.files[int(found[2])]
        return None

    def request(self) -> Json:
        _, profile, thinking = PRESETS.get(self.preset, PRESETS["general"])
        system = [{"role": "system", "content": self.system}] if self.system else []
        seen = [each for message in self.messages[self.left_out :] for each in message.as_sent()]
        return {
            "model": self.model,
            "messages": system + seen,
            "chat_id": self.id,
            "task_profile": profile,
            "chat_template_kwargs": {"enable_thinking": thinking},
            "sogni_tools": "auto",
            "return_tool_messages": True,
            "stream": True,
            "stream_options": {"include_usage": True},
        }

    def file_stem(self) -> str:
        return "chat-" + (re.sub(r"\W+", "-", self.title.lower()).strip("-")[:40] or "untitled")

    def as_markdown(self) -> str:
        parts = [f"# {self.title}", *([f"## System\n\n{self.system}"] if self.system else [])]
        for message in self.messages:
            parts.append("## You" if message.role == "user" else "## Assistant")
            asides = [
                *(f"Attached: {file.name}" for file in message.files),
                message.reasoning,
                *(f"{r.tool}: {r.message}" for r in message.results()),
            ]
            parts += ["> " + aside.replace("\n", "\n> ") for aside in asides if aside]
            parts.append(message.content)
        return "\n\n".join(parts) + "\n"

    def as_json(self) -> str:
        return msgspec.json.format(msgspec.json.encode(self)).decode() + "\n"
