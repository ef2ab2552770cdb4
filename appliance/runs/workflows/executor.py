"""Starts, runs, resumes and reseeds workflows."""

import asyncio
import json
import secrets
import time
from contextlib import aclosing
from dataclasses import replace

import msgspec

from appliance.chat.conversation import ToolCall
from appliance.errors import Conflict, InvalidRequest, MissingMedia, OverBudget
from appliance.media.progress import with_progress
from appliance.runs.host import Host
from appliance.runs.run_store import NewEvent, Once, Run, Status
from appliance.runs.runner import MAX_INTERRUPTIONS, Runner
from appliance.runs.workflows.bindings import bound_arguments
from appliance.runs.workflows.plan import Step, assess, name_steps
from appliance.runs.workflows.state import StepState, WorkflowState, artifacts_of, step_events
from appliance.tools.dispatch import Result, dispatch, failed, must_ask
from appliance.tools.leave import Answer, Approval
from appliance.tools.tool import ErrorType, ServerTool, ToolFailure

_DONE = ("completed", "failed", "skipped")


def new_run(owner: str, key_id: str, title: str, status: Status = "queued") -> Run:
    return Run(f"wf_{secrets.token_hex(12)}", "workflow", owner, key_id, status, title)


def _answer_for(call: ToolCall, answer: Answer | None) -> Answer | None:
    """A step's call has the step's id, not the one under which it was asked about."""
    if answer and replace(answer.call, id=call.id) == call:
        return msgspec.structs.replace(answer, call=call)
    return None


class Workflows:
    """Implements `Executor`."""

    def __init__(self, runner: Runner, host: Host) -> None:
        self._runner, self._host = runner, host

    async def checked(
        self, key_id: str, steps: list[Step], max_units: int | None
    ) -> tuple[list[StepState], int]:
        """The steps and their cost. Raises with every step's error."""
        name_steps(steps)
        tools = await self._host.tools(key_id)
        errors, units = await asyncio.to_thread(assess, steps, tools)
        if errors:
            problem = f"The step {errors[0].step_id} is invalid: {errors[0].message}"
            raise InvalidRequest(
                problem, details={"errorType": "WORKFLOW_VALIDATION_FAILED", "errors": errors}
            )
        if max_units is not None and units > max_units:
            details = {"errorType": "COST_LIMIT_EXCEEDED", "estimatedCapacityUnits": units}
            raise OverBudget(
                f"This takes {units} capacity units, over the cap of {max_units}.", details=details
            )
        return [StepState(step, units=tools[step.tool_name].units(step.arguments)) for step in steps], units

    async def start(
        self, run: Run, state: WorkflowState, once: Once, *, confirmed: bool = True
    ) -> tuple[Run, bool]:
        events: list[NewEvent] = [("workflow_started", {"message": run.title})]
        if state.units and not confirmed:
            run.status, state.waiting = "waiting_for_user", "cost_approval_required"
            message = f"This takes {state.units} capacity units. Resume it to approve."
            events.append(("workflow_waiting_for_user", {"reason": state.waiting, "message": message}))
        return await self._runner.create(run, state, events, once)

    async def execute(self, run: Run) -> None:
        state = WorkflowState.of(run)
        for index, step in enumerate(state.steps):
            if step.status == "running":
                if step.outside or step.interruptions >= MAX_INTERRUPTIONS:
                    why = "It may have had its effect already" if step.outside else "That keeps happening"
                    message = f"The server stopped during {step.step.id}. {why}; resume to run it again."
                    return await self._wait(run, state, step, "other", message)
                step.interruptions, step.attempts = step.interruptions + 1, step.attempts - 1
            while step.status not in _DONE:
                await self._attempt(run, state, index)
                if run.status != "running":
                    return None
        status: Status = (
            "partial_failure" if any(step.status == "failed" for step in state.steps) else "completed"
        )
        return await self._runner.log(run, state, ("workflow_completed", {"outcome": status}), status=status)

    async def _attempt(self, run: Run, state: WorkflowState, index: int) -> None:
        step = state.steps[index]
        tools = await self._host.tools(run.key_id)
        result = await self._result(run, state, index, tools.get(step.step.tool_name))
        if result is None:
            message = f"{step.step.tool_name} runs only if you allow it. Resume it with tool_approval."
            return await self._wait(run, state, step, "permission_required", message)
        if isinstance(result, OverBudget):
            return await self._wait(run, state, step, "insufficient_credit", str(result))
        state.answer = None  # even if the step failed before it was used
        step.result, step.ended = result.record, time.time()
        step.artifacts = artifacts_of(step.step, result.record)
        policy = step.step.on_error
        if result.ok:
            step.status = "completed"
        else:
            step.status = "skipped" if policy == "skip" else "failed"
        events = step_events(step)
        if result.ok and step.step.tool_name == "ask_clarifying_question":
            return await self._wait(run, state, step, "ask_clarifying_question", result.text, *events)
        status: Status = "running"
        may_retry = policy == "retry_once" and step.attempts < 2
        if not result.ok and may_retry and result.record["error_type"] != "USER_CANCELLED":
            step.status = "queued"
        elif not result.ok and policy in ("stop", "retry_once"):
            status = "failed"
            state.error = {
                "stepId": step.step.id,
                "type": result.record["error_type"],
                "message": result.record["message"],
            }
            events.append(("workflow_failed", state.error))
        return await self._runner.log(run, state, *events, status=status)

    async def _result(
        self, run: Run, state: WorkflowState, index: int, tool: ServerTool | None
    ) -> Result | OverBudget | None:
        """None if it has to wait for leave."""
        step = state.steps[index]
        call = ToolCall(step.step.id, step.step.tool_name, "{}")
        step.attempts += 1
        if not tool:
            return failed(call, ToolFailure("PERMISSION_REQUIRED", f"This key no longer has {call.name}."))
        try:
            step.bound = bound_arguments(step.step, tool, state)
        except InvalidRequest as error:
            kind: ErrorType = "ASSET_NOT_FOUND" if isinstance(error, MissingMedia) else "PARAMETER_INVALID"
            return failed(call, ToolFailure(kind, str(error)))
        call = replace(call, arguments=json.dumps(step.bound))
        about = {"stepId": call.id, "toolName": call.name}
        answer = _answer_for(call, state.answer)
        try:
            async with self._host.context(
                run, state.media, state.token_type, tool, step.units, answer
            ) as context:
                state.answer = None
                if await must_ask(tool, call, context):
                    step.attempts -= 1
                    state.asked = replace(call, id=f"call_{secrets.token_hex(12)}")
                    state.request = context.leave.request(state.asked)
                    return None
                step.status, step.started = "running", time.time()
                step.outside = await self._host.acts_outside(run.key_id, tool)
                await self._runner.log(run, state, ("step_started", about), status="running")
                running = with_progress(lambda tell: dispatch(tool, call, replace(context, progress=tell)))
                async with aclosing(running) as updates:
                    async for update in updates:
                        if not isinstance(update, Result):
                            done = round((index + update) / len(state.steps), 3)
                            await self._runner.log_progress(
                                run, done, ("workflow_progress", about | {"progress": done})
                            )
        except OverBudget as error:
            step.attempts -= 1
            return error
        assert isinstance(update, Result)
        return update

    async def _wait(
        self, run: Run, state: WorkflowState, step: StepState, reason: str, message: str, *before: NewEvent
    ) -> None:
        state.waiting, about = reason, {"stepId": step.step.id, "reason": reason, "message": message}
        step.status = step.status if step.status in _DONE else "waiting_for_user"
        events = *before, ("step_waiting_for_user", about), ("workflow_waiting_for_user", about)
        await self._runner.log(run, state, *events, status="waiting_for_user")

    def halt(self, run: Run, status: Status, reason: str) -> tuple[WorkflowState, list[NewEvent]]:
        state = WorkflowState.of(run)
        state.waiting, state.error = None, {"message": reason} if status == "failed" else None
        state.asked = state.request = state.answer = None
        for step in state.steps:
            step.status = step.status if step.status in _DONE else "cancelled"
        return state, [(f"workflow_{status}", {"message": reason})]

    async def resume(
        self, run_id: str, owner: str, key_id: str, approval: Approval | None
    ) -> tuple[Run, bool]:
        """Steps that completed are kept. Returns whether there was anything to resume."""
        async with self._runner.steering(run_id, owner, "workflow") as run:
            state = WorkflowState.of(run)
            if approval and not (state.asked and state.asked.id == approval.tool_call_id):
                raise Conflict("This workflow is not waiting for an answer to that call.")
            if run.status not in ("waiting_for_user", "failed", "partial_failure"):
                return run, False
            await self._runner.call(self._runner.store.require_room, owner)
            if state.recorded:
                raise Conflict("This workflow is the record of a chat. Reseed it to run its steps again.")
            for step in state.steps:
                if step.status in ("waiting_for_user", "cancelled") or (
                    step.status == "failed" and not state.waiting
                ):
                    step.status, step.attempts, step.interruptions, step.result = "queued", 0, 0, None
            if approval and state.asked:
                state.answer = await self._host.accept(run, key_id, approval, state.asked)
            state.waiting = state.error = state.asked = state.request = None
            await self._runner.log(run, state, ("custom", {"message": "Resumed."}), status="queued")
            return run, True

    async def reseeded(self, run: Run, key_id: str, overrides: dict[str, int]) -> WorkflowState:
        """The state of a fresh take."""
        old = WorkflowState.of(run)
        tools = await self._host.tools(key_id)
        steps = [step.step for step in old.steps]
        seeded = [
            s
            for s in steps
            if s.tool_name in tools and "seed" in tools[s.tool_name].schema.get("properties", {})
        ]
        if unknown := overrides.keys() - {step.id for step in seeded}:
            raise InvalidRequest(f"seed_overrides names {min(unknown):.80}, which is not a step with a seed.")
        for step in seeded:
            step.arguments["seed"] = overrides.get(step.id, secrets.randbelow(2**31))
        states, units = await self.checked(key_id, steps, None)
        media = msgspec.structs.replace(
            old.media, results=old.media.results[: old.inherited], manifest=[], video_seconds=0
        )
        kept = {name: getattr(old, name) for name in ("token_type", "marker", "template_id", "inherited")}
        return WorkflowState(steps=states, units=units, media=media, **kept)
