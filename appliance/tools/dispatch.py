"""Runs one call. Whatever happens, there is a result."""

import asyncio
import json
import logging
import re
from dataclasses import dataclass
from typing import Any

from appliance.chat.conversation import ToolCall
from appliance.chat.grammar.validation import first_violation
from appliance.errors import InvalidRequest
from appliance.tools.tool import ServerTool, ToolContext, ToolFailure

log = logging.getLogger(__name__)

_CLAUSE_END = re.compile(r"[.!?;\n]|\bbut\b")
_NEGATION = re.compile(r"\b(not|never|no|without|dont|cannot|avoid)\b|n['\u2019]t\b")


@dataclass(frozen=True)
class Result:
    call: ToolCall
    ok: bool
    text: str  # what the model reads
    record: dict[str, Any]  # what the client gets


def shows_intent(tool: ServerTool, message: str) -> bool:
    """Whether the user wrote the tool's name or one of its intent phrases, and not after a negation."""
    name = tool.spec.name
    phrases = (*tool.intent, name, name.removeprefix(f"{tool.source}_"))
    words = (r"[\s_-]+".join(map(re.escape, re.split(r"[\s_-]+", phrase.lower()))) for phrase in phrases)
    pattern = re.compile(rf"(?<!\w)({'|'.join(words)})(?!\w)")
    return any(
        (found := pattern.search(clause)) and not _NEGATION.search(clause, 0, found.start())
        for clause in _CLAUSE_END.split(message.lower())
    )


async def dispatch(tool: ServerTool, call: ToolCall, context: ToolContext, user_message: str) -> Result:
    arguments = json.loads(call.arguments)
    about = {"tool": call.name, "tool_call_id": call.id, "params": arguments}
    try:
        if violation := await asyncio.to_thread(
            first_violation, tool.full_schema or tool.spec.parameters, arguments
        ):
            raise ToolFailure("PARAMETER_INVALID", violation, retryable=True)
        if tool.destructive and not await asyncio.to_thread(shows_intent, tool, user_message):
            phrase = tool.intent[0] if tool.intent else call.name
            raise ToolFailure(
                "PERMISSION_REQUIRED", f'This runs only when the user asks for it by writing "{phrase}".'
            )
        async with asyncio.timeout(tool.timeout):
            outcome = await tool.run(arguments, context)
    except Exception as error:
        failure = _as_failure(error, call.name, tool.timeout)
        problem = {"error_type": failure.error_type, "message": str(failure), "retryable": failure.retryable}
        return Result(
            call,
            False,
            json.dumps({"ok": False} | problem, ensure_ascii=False),
            {"ok": False} | about | problem,
        )
    success = {"status": "completed", "message": outcome.message, "output_assets": []}
    return Result(call, True, outcome.message, {"ok": True} | about | success | outcome.details)


def _as_failure(error: Exception, name: str, timeout: float | None) -> ToolFailure:
    if isinstance(error, ToolFailure):
        return error
    if isinstance(error, TimeoutError):
        return ToolFailure("PROVIDER_TIMEOUT", f"{name} did not answer within {timeout} s.", retryable=True)
    if isinstance(error, InvalidRequest):
        return ToolFailure("PARAMETER_INVALID", str(error))
    log.error("The tool %s failed", name, exc_info=error)
    return ToolFailure("UNKNOWN_ERROR", f"{name} failed; the server log has the details.")
