"""Receives one reply."""

import time
from contextlib import aclosing

from tui.chat.conversation import Message
from tui.client import Client, Json
from tui.wire import ApprovalRequest, Chunk, Delta


class Reply:
    """Fills in a message as the stream arrives, however slowly the screen draws it."""

    def __init__(self, message: Message) -> None:
        self.message = message
        self.model: str | None = None
        self.context_used: int | None = None
        self.doing = ""  # the tool that is running, and how far it has got
        self.warnings: list[str] = []  # what the server left out of attachments
        self.approval_request: ApprovalRequest | None = None  # a call that waits for the user's answer
        self._gap = "\n\n" if message.content else ""  # it goes on after such a call
        self._tokens = 0
        self._first = self._last = 0.0

    @property
    def tokens_per_second(self) -> float | None:
        return (self._tokens - 1) / (self._last - self._first) if self._last > self._first else None

    async def receive(self, client: Client, request: Json) -> None:
        self.message.note = "Interrupted."  # what a kill leaves in the saved chat
        note = ""
        async with aclosing(client.events("POST", "/v1/chat/completions", Chunk, request)) as chunks:
            async for chunk in chunks:
                self.model = chunk.model
                self.message.tool_results += chunk.sogni_tool_results
                if chunk.tool_messages:  # what is said from here on follows them
                    self.message.tool_messages = [*chunk.tool_messages, {"role": "assistant", "content": ""}]
                self.warnings += [each.message for each in chunk.input_warnings]
                self.approval_request = chunk.tool_approval_request or self.approval_request
                step = chunk.sogni_tool_progress
                self.doing = f"Running {step.tool}: {step.progress:.0%}" if step else ""
                # With tools, the usage is a sum over rounds, and says nothing about the context.
                if (usage := chunk.usage) and not self.message.tool_results:
                    self._tokens, self.context_used = (
                        usage.completion_tokens,
                        usage.prompt_tokens + usage.completion_tokens,
                    )
                for choice in chunk.choices:
                    self._add(choice.delta)
                    if choice.finish_reason == "length":
                        note = "Cut off: it reached the limit on length, or the context is full."
        if self.approval_request:
            note = f"{self.approval_request.tool} has not been allowed to run."
        self.message.note = note

    def _add(self, delta: Delta) -> None:
        if delta != Delta():
            if text := delta.content:
                self.message.content += self._gap + text
                self._gap = ""
            self.message.reasoning += delta.reasoning_content or ""
            for last in self.message.tool_messages[-1:]:
                for name in ("content", "reasoning_content"):
                    if more := getattr(delta, name):
                        last[name] = (last.get(name, "") + more).lstrip()
            self._tokens += 1
            self._last = time.monotonic()
            self._first = self._first or self._last
