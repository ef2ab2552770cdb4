"""A tool that may change something runs only with leave: a standing rule, or a person's yes to the call.

No text is ever read for a yes. It is a field of a request, so neither a model nor a document can write one.
"""

import asyncio
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from msgspec import Meta, Struct

from appliance.access.callers import Caller
from appliance.access.tool_rules import ToolRules
from appliance.chat.conversation import ToolCall, ToolSpec
from appliance.errors import Forbidden, invalid


@dataclass(frozen=True, kw_only=True)
class ToolIdentity:
    """As much of a tool as leave depends on."""

    spec: ToolSpec  # as the model sees it
    source: str | None = None  # of the owner's tool: its table in tools.toml, which keys are granted
    destructive: bool = False  # it may change something, so it runs only with leave


class Approval(Struct, frozen=True):
    """A person's answer, as a client sends it."""

    tool_call_id: str
    approve: bool
    always: bool = False  # makes a standing rule too
    reason: Annotated[str, Meta(max_length=1000)] = ""  # for the model, with a no

    def __post_init__(self) -> None:
        if self.always and not self.approve:
            raise invalid("always", "Only a yes can be for always.")


class Answer(Struct, frozen=True):
    """An answer, with the call that the server asked about. The call never comes from the client."""

    call: ToolCall
    approve: bool
    reason: str = ""

    @property
    def refusal(self) -> str:
        return f"The user did not allow this call, so it was not run. {self.reason}".strip()


class Leave:
    """What one caller may run. `answer` holds for one call, once."""

    def __init__(
        self,
        rules: ToolRules,
        caller: Caller,
        answer: Answer | None = None,
        always_asks: Callable[[ToolIdentity], bool] = lambda _tool: False,
    ) -> None:
        self._rules, self._caller, self._answer, self._always_asks = rules, caller, answer, always_asks

    def answer_to(self, call: ToolCall) -> Answer | None:
        return self._answer if self._answer and self._answer.call == call else None

    def take_answer(self, call: ToolCall) -> Answer | None:
        if answer := self.answer_to(call):
            self._answer = None
        return answer

    async def stands(self, tool: ToolIdentity) -> bool:
        """Whether it runs with nobody asked. Rules are read at each call, so a change applies at once."""
        if self._always_asks(tool):
            return False
        rule = self._caller.account, tool.source or "", tool.spec.name
        return not tool.destructive or await asyncio.to_thread(self._rules.allows, *rule)

    def request(self, call: ToolCall) -> dict[str, Any]:
        """What a client shows to the person."""
        about = {"tool_call_id": call.id, "tool": call.name, "arguments": _legible(call.arguments)}
        return about | {"may_always": self._caller.is_owner}


def require_may_answer(caller: Caller, approval: Approval) -> None:
    if approval.always and not caller.is_owner:
        raise Forbidden("Only the owner can allow a tool for always, with `appliance keys allow`.")


async def keep_rule(
    rules: ToolRules, caller: Caller, approval: Approval, tool: ToolIdentity, account: str = ""
) -> None:
    """`account` is whose the rule is to be, if not the caller's."""
    require_may_answer(caller, approval)
    if approval.always:
        await asyncio.to_thread(rules.add, account or caller.account, tool.source or "", tool.spec.name)


def _legible(arguments: str) -> str:
    """The same JSON, with no character that could hide or reorder what a person reads."""
    laid_out = json.dumps(json.loads(arguments), ensure_ascii=False, indent=2)
    return "".join(c if c.isprintable() or c == "\n" else json.dumps(c)[1:-1] for c in laid_out)
