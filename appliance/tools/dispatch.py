"""Runs one call, and is the only place that does. Whatever happens, there is a result."""

import asyncio
import json
import logging
from dataclasses import dataclass
from typing import Any

from appliance import errors
from appliance.chat.conversation import ToolCall
from appliance.chat.grammar.validation import first_violation
from appliance.media.session import MAX_VIDEO_SECONDS
from appliance.tools.result_pictures import mention
from appliance.tools.tool import Arguments, ErrorType, ServerTool, ToolFailure, timed_out
from appliance.tools.tool_context import ToolContext

log = logging.getLogger(__name__)

_ERROR_TYPES: dict[type, ErrorType] = {
    errors.MissingMedia: "ASSET_NOT_FOUND",
    errors.InvalidRequest: "PARAMETER_INVALID",
    errors.TooLarge: "PARAMETER_INVALID",
    errors.ModelNotFound: "MODEL_UNAVAILABLE",
    errors.Unavailable: "MODEL_UNAVAILABLE",
    errors.Forbidden: "PERMISSION_REQUIRED",
    errors.OverBudget: "COST_LIMIT_EXCEEDED",
    errors.WorkerFailed: "GPU_WORKER_FAILED",
    errors.ApplianceError: "UNKNOWN_ERROR",
}


@dataclass(frozen=True)
class Result:
    call: ToolCall
    ok: bool
    text: str  # what the model reads
    record: dict[str, Any]  # what the client gets


async def must_ask(tool: ServerTool, call: ToolCall, context: ToolContext) -> bool:
    """Whether `dispatch` would refuse it for want of an answer. Nobody is asked about an invalid call."""
    if context.leave.answer_to(call) or await context.leave.stands(tool):
        return False
    return not await asyncio.to_thread(first_violation, tool.schema, json.loads(call.arguments))


async def dispatch(tool: ServerTool, call: ToolCall, context: ToolContext) -> Result:
    arguments = json.loads(call.arguments)
    try:
        await _check(tool, arguments, context)
        await _require_leave(tool, call, context)
        with context.spending(tool.units(arguments)):
            async with asyncio.timeout(tool.timeout):
                outcome = await tool.run(arguments, context)
    except Exception as error:
        return failed(call, _as_failure(error, tool))
    context.media.state.video_seconds += tool.video_seconds(arguments) * tool.count(arguments)
    assets = [context.media.add(asset) for asset in outcome.assets]
    # The model gets indices. It would garble a link, so the server adds those to the reply itself.
    listed = [f"{asset['type']} {asset['index']}" for asset in assets]
    text = outcome.message
    if listed:
        text += mention(listed) if outcome.is_for_model else f" The user will see: {', '.join(listed)}."
    success = {"status": "completed", "message": outcome.message, "output_assets": assets}
    return Result(call, True, text, {"ok": True} | _about(call) | success | outcome.details)


def failed(call: ToolCall, failure: ToolFailure) -> Result:
    problem = {"error_type": failure.error_type, "message": str(failure), "retryable": failure.retryable}
    text = json.dumps({"ok": False} | problem, ensure_ascii=False)
    return Result(call, False, text, {"ok": False} | _about(call) | problem)


def _about(call: ToolCall) -> dict[str, Any]:
    return {"tool": call.name, "tool_call_id": call.id, "params": json.loads(call.arguments)}


async def _check(tool: ServerTool, arguments: Arguments, context: ToolContext) -> None:
    if violation := await asyncio.to_thread(first_violation, tool.schema, arguments):
        raise ToolFailure("PARAMETER_INVALID", violation, retryable=True)
    if (
        context.media.state.video_seconds + tool.video_seconds(arguments) * tool.count(arguments)
        > MAX_VIDEO_SECONDS
    ):
        problem = (
            f"One request may generate {MAX_VIDEO_SECONDS // 60} minutes of video. Ask for less at a time."
        )
        raise ToolFailure("COST_LIMIT_EXCEEDED", problem)


async def _require_leave(tool: ServerTool, call: ToolCall, context: ToolContext) -> None:
    if answer := context.leave.take_answer(call):
        if not answer.approve:
            raise ToolFailure("USER_CANCELLED", answer.refusal)
    elif not await context.leave.stands(tool):
        raise ToolFailure("PERMISSION_REQUIRED", "Nobody has allowed this call, so it was not run.")


def _as_failure(error: Exception, tool: ServerTool) -> ToolFailure:
    name = tool.spec.name
    if isinstance(error, ToolFailure):
        return error
    if isinstance(error, TimeoutError):
        return timed_out(name, tool.timeout, tool.destructive)
    if isinstance(error, errors.ApplianceError):
        kind = next(_ERROR_TYPES[base] for base in type(error).__mro__ if base in _ERROR_TYPES)
        return ToolFailure(kind, str(error), retryable=kind == "GPU_WORKER_FAILED" or bool(error.retry_after))
    log.error("The tool %s failed", name, exc_info=error)
    return ToolFailure("UNKNOWN_ERROR", f"{name} failed; the server log has the details.")
