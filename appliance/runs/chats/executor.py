"""Runs a chat turn durably: each call is stored before it runs, and each result after."""

import json
import time
from contextlib import aclosing
from dataclasses import replace

from appliance.chat.conversation import Message, ToolCall
from appliance.chat.events import (
    AsksLeave,
    Called,
    Dispatching,
    Event,
    Finished,
    Recorded,
    Text,
    ToolProgress,
    ToolRan,
)
from appliance.chat.grammar.validation import first_violation
from appliance.errors import ApplianceError, Conflict, InvalidRequest
from appliance.runs.chats.state import ASKS_LEAVE, ChatState, artifacts_in, wire_call
from appliance.runs.host import Host
from appliance.runs.run_store import Json, NewEvent, Run, Status
from appliance.runs.runner import MAX_INTERRUPTIONS, PROGRESS_SECONDS, Runner
from appliance.runs.workflows.state import iso
from appliance.tools.dispatch import failed
from appliance.tools.leave import Approval
from appliance.tools.loop import link_to, unanswered
from appliance.tools.tool import ErrorType, ServerTool, ToolFailure

PREVIEW_SECONDS = 24 * 3600


def _resolve(state: ChatState, record: Json, text: str) -> list[NewEvent]:
    state.results.append(record)
    state.done.append(Message("tool", text, tool_call_id=record["tool_call_id"]))
    state.running, state.interruptions, artifacts = None, 0, artifacts_in(record)
    about = {"toolCallId": record["tool_call_id"], "toolName": record["tool"], "summary": record["message"]}
    outcome = {"status": "ok" if record["ok"] else "err", "errorCode": record.get("error_type")}
    events = [("tool_call_resolved", about | outcome | {"mediaUrls": artifacts, "artifacts": artifacts})]
    events += [("media_context_updated", state.media_context())] if artifacts else []
    return events + (
        [("asset_manifest_updated", {"assets": state.media.manifest})] if "asset" in record["tool"] else []
    )


def _refuse(state: ChatState, call: ToolCall, kind: ErrorType, message: str) -> list[NewEvent]:
    result = failed(call, ToolFailure(kind, message))
    return _resolve(state, result.record, result.text)


class _Turn:
    """One stretch of a run, from a start or a resumption to its end or a pause."""

    def __init__(self, runner: Runner, host: Host, run: Run, tools: dict[str, ServerTool]) -> None:
        self._runner, self._host, self._run, self._tools = runner, host, run, tools
        self._state = ChatState.of(run)
        self._said: list[str] = []
        self._told, self._next_delta = 0, 0.0
        self._client_calls: list[ToolCall] = []
        self._finished = Finished("stop")

    async def _log(self, *events: NewEvent, status: Status = "running") -> None:
        await self._runner.log(self._run, self._state, *self._delta(), *events, status=status)

    async def _wait(self, reason: str, message: str, details: Json, *before: NewEvent) -> None:
        self._state.waiting = waiting = {"reason": reason, "message": message, "details": details}
        await self._log(*before, ("run_waiting_for_user", waiting), status="waiting_for_user")

    def _delta(self) -> list[NewEvent]:
        fresh, self._told = "".join(self._said[self._told :]), len(self._said)
        return [("assistant_message_delta", {"delta": fresh})] if fresh else []

    def _round(self) -> list[NewEvent]:
        number = 1 + sum(message.role == "assistant" for message in self._state.done)
        return [] if unanswered(self._state.done) else [("llm_round_started", {"round": number})]

    async def play(self) -> None:
        state = self._state
        events: list[NewEvent] = []
        if self._run.status == "running":
            # A wait for game mode or a full queue also comes by here, and does not count.
            interruptions = state.interruptions + (self._run.id in self._runner.recovered)
            if interruptions > MAX_INTERRUPTIONS:
                raise ApplianceError("The server keeps stopping in the middle of this run.")
            state.interruptions, events = interruptions, [("run_resumed", {"reason": "recovery"})]
            for call in unanswered(state.done):
                if call.id == state.running and state.outside:
                    problem = "The server stopped while this ran. It may have acted, so it was not repeated."
                    events += _refuse(state, call, "UNKNOWN_ERROR", problem)
        await self._log(*events, *self._round())
        self._runner.recovered.discard(self._run.id)
        async with aclosing(
            self._host.converse(self._run, state.request, state.media, tuple(state.done), state.answer)
        ) as stream:
            async for event in stream:
                await self._hear(event)
                if self._run.status != "running":
                    return
        await self._finish()

    async def _hear(self, event: Event) -> None:
        state = self._state
        match event:
            case Text(text):
                self._said.append(text)
                if time.monotonic() >= self._next_delta:
                    self._next_delta = time.monotonic() + PROGRESS_SECONDS
                    await self._runner.log(self._run, None, *self._delta())
            case Dispatching(said):
                state.done.append(said)
                await self._log(("assistant_message_completed", {"content": said.text}))
                self._said, self._told = [], 0
            case AsksLeave(call, request):
                details = {"toolCallId": call.id, "toolApprovalRequest": request}
                await self._wait(ASKS_LEAVE, f"{call.name} runs only if you allow it.", details)
            case ToolProgress(call, None):
                await self._dispatch(call)
            case ToolProgress(call, float(done)):
                about = {"toolCallId": call.id, "toolName": call.name, "progress": done}
                await self._runner.log_progress(self._run, done, ("tool_call_progress", about))
            case ToolRan(record, _, text):
                state.units += self._units(record["tool"], record["params"]) * record["ok"]
                await self._log(*_resolve(state, record, text), *self._round())
            case Called(call):
                self._client_calls.append(call)
            case Recorded(workflow):
                state.workflows.append(workflow["workflowId"])
            case Finished():
                self._finished = event

    def _units(self, name: str, arguments: Json) -> int:
        tool = self._tools.get(name)
        return 0 if not tool or first_violation(tool.schema, arguments) else tool.units(arguments)

    async def _dispatch(self, call: ToolCall) -> None:
        state = self._state
        pending = [other for other in unanswered(state.done) if other.id not in state.approved]
        costs = {other: self._units(other.name, json.loads(other.arguments)) for other in pending}
        over_cap = state.max_units is not None and state.units + sum(costs.values()) > state.max_units
        if costs.get(call) and (state.asks_first or over_cap):
            return await self._ask_approval(call, costs)
        state.running, state.answer = call.id, None
        tool = self._tools.get(call.name)  # those that only chats have are safe to repeat
        state.outside = tool is not None and await self._host.acts_outside(self._run.key_id, tool)
        about = {"toolCallId": call.id, "toolName": call.name, "arguments": json.loads(call.arguments)}
        return await self._log(("tool_call_dispatched", about))

    async def _ask_approval(self, call: ToolCall, costs: dict[ToolCall, int]) -> None:
        state = self._state
        total = sum(costs.values())
        preview = {
            "totalEstimatedCapacityUnits": total,
            "tokenType": state.request.get("token_type") or "auto",
            "validityUntil": iso(time.time() + PREVIEW_SECONDS),
            "perToolBreakdown": [
                {"toolCallId": c.id, "toolName": c.name, "estimatedCapacityUnits": n}
                for c, n in costs.items()
            ],
        }
        details = {
            "toolCallId": call.id,
            "pendingToolCallIds": [c.id for c in costs],
            "costApprovalPreview": preview,
        }
        state.previews.append(preview)
        events = ("billing_preview_updated", preview), ("run_awaiting_cost_confirmation", details)
        await self._wait("cost_approval_required", f"This takes {total} capacity units.", details, *events)

    async def _finish(self) -> None:
        state = self._state
        content = "".join(self._said).strip()
        assets = [asset for result in state.results for asset in result.get("output_assets", ())]
        content = "\n".join([content, *(link_to(a) for a in assets if a["url"] not in content)]).strip()
        state.final = {"content": content, "finishReason": self._finished.reason}
        if self._client_calls:
            state.final["toolCalls"] = [*map(wire_call, self._client_calls)]
        said: NewEvent = "assistant_message_completed", {"content": content}
        if state.results and state.results[-1]["tool"] == "ask_clarifying_question":
            return await self._wait("ask_clarifying_question", content, {}, said)
        last_tries = {result["tool"]: result for result in state.results}.values()
        went_wrong = any(result.get("error_type") not in (None, "USER_CANCELLED") for result in last_tries)
        status: Status = "partial_failure" if went_wrong else "completed"
        return await self._log(said, (f"run_{status}", {"finalResponse": state.final}), status=status)


class Chats:
    """Implements `Executor`."""

    def __init__(self, runner: Runner, host: Host) -> None:
        self._runner, self._host = runner, host

    async def execute(self, run: Run) -> None:
        await _Turn(self._runner, self._host, run, await self._host.tools(run.key_id)).play()

    def halt(self, run: Run, status: Status, reason: str) -> tuple[ChatState, list[NewEvent]]:
        state = ChatState.of(run)
        state.waiting, state.reason = None, reason
        return state, [(f"run_{status}", {"reason": reason})]

    async def decide(
        self, run_id: str, owner: str, call_id: str, accepted: Json | None, overrides: Json
    ) -> Run:
        """Confirm the cost by sending its preview back, or with None decline it."""
        async with self._runner.steering(run_id, owner, "chat") as run:
            state = ChatState.of(run)
            details = state.waiting["details"] if state.waiting else {}
            if call_id not in (pending := details.get("pendingToolCallIds", ())):
                if accepted is not None and call_id in state.approved:
                    return run  # a repeat
                raise Conflict("This run is not waiting for that call's cost to be confirmed.")
            await self._runner.call(self._runner.store.require_room, owner)
            decision = "cancel" if accepted is None else "confirm"
            events: list[NewEvent] = [
                ("run_cost_confirmation_resolved", {"toolCallId": call_id, "decision": decision})
            ]
            if accepted is None:
                for call in unanswered(state.done):
                    events += _refuse(state, call, "USER_CANCELLED", "The user declined the cost.")
            elif accepted != details["costApprovalPreview"]:
                raise Conflict("This is not the cost that the run is waiting on. Read the run again.")
            elif accepted["validityUntil"] < iso(time.time()):
                state.waiting = None
                await self._runner.log(run, state, status="queued")
                raise Conflict("That preview has expired. The run is making a new one.")
            else:
                state.approved += pending
                await self._override(run, state, call_id, overrides)
            state.waiting = None
            await self._runner.log(
                run, state, *events, ("run_resumed", {"reason": decision}), status="queued"
            )
            return run

    async def answer(self, run_id: str, owner: str, key_id: str, approval: Approval) -> Run:
        """Allow or deny the call that it waits on."""
        async with self._runner.steering(run_id, owner, "chat") as run:
            state = ChatState.of(run)
            call = state.asks_about()
            if not call or call.id != approval.tool_call_id:
                raise Conflict("This run is not waiting for an answer to that call.")
            await self._runner.call(self._runner.store.require_room, owner)
            answer, state.waiting = await self._host.accept(run, key_id, approval, call), None
            events = [] if answer.approve else _refuse(state, call, "USER_CANCELLED", answer.refusal)
            state.answer = answer if answer.approve else None
            resumed = "run_resumed", {"reason": "confirm" if answer.approve else "cancel"}
            await self._runner.log(run, state, *events, resumed, status="queued")
            return run

    async def _override(self, run: Run, state: ChatState, call_id: str, overrides: Json) -> None:
        index, said = next((i, m) for i, m in enumerate(state.done) if any(c.id == call_id for c in m.calls))
        call = next(call for call in said.calls if call.id == call_id)
        tool = (await self._host.tools(run.key_id)).get(call.name)
        arguments = json.loads(call.arguments)
        if overrides and tool:
            if violation := first_violation(tool.schema, arguments | overrides):
                raise InvalidRequest(f"Invalid overrides: {violation}", param="overrides")
            changed = replace(call, arguments=json.dumps(arguments | overrides, ensure_ascii=False))
            state.done[index] = replace(said, calls=tuple(changed if c is call else c for c in said.calls))
