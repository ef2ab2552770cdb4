"""What is stored of a chat run, and how clients see it."""

import json

import msgspec
from msgspec import Struct, field

from appliance.chat.conversation import Message, ToolCall
from appliance.media.session import Entry, MediaState
from appliance.runs.run_store import Json, LoggedEvent, Run
from appliance.runs.workflows.state import iso
from appliance.tools.leave import Answer

SCHEMA_VERSION = "2026-05-14.1"
ASKS_LEAVE = "safety_review_required"


class ChatState(Struct, kw_only=True):
    request: Json
    media: MediaState
    max_units: int | None = None
    asks_first: bool = False  # before anything that costs
    done: list[Message] = field(default_factory=list)  # the model's calls, and their results
    results: list[Json] = field(default_factory=list)
    approved: list[str] = field(default_factory=list)  # calls whose cost is accepted
    answer: Answer | None = None  # a person's, until its call starts
    previews: list[Json] = field(default_factory=list)
    units: int = 0
    running: str | None = None  # a call's id
    outside: bool = False
    interruptions: int = 0
    workflows: list[str] = field(default_factory=list)
    final: Json | None = None
    waiting: Json | None = None
    reason: str | None = None  # why it failed or was cancelled

    @classmethod
    def of(cls, run: Run) -> "ChatState":
        return msgspec.json.decode(run.state, type=cls)

    def asks_about(self) -> ToolCall | None:
        """The call for which it waits for leave."""
        if not self.waiting or self.waiting["reason"] != ASKS_LEAVE:
            return None
        call_id = self.waiting["details"]["toolCallId"]
        return next(call for message in self.done for call in message.calls if call.id == call_id)

    def media_context(self) -> Json:
        def urls(entries: list[Entry], kind: str) -> list[str]:
            return [self.media.url(entry) for entry in entries if entry.kind == kind]

        names = {"image": "images", "video": "videos", "audio": "audio"}
        uploaded = {f"uploaded{name.title()}": urls(self.media.uploads, kind) for kind, name in names.items()}
        return {name: urls(self.media.results, kind) for kind, name in names.items()} | uploaded


def artifacts_in(result: Json) -> list[Json]:
    return [
        {"id": a["asset_id"], "url": a["url"], "mediaType": a["type"]}
        for a in result.get("output_assets", ())
    ]


def wire_event(_run: Run, event: LoggedEvent) -> Json:
    return {"sequence": event.sequence, "type": event.type, "at": iso(event.time), "payload": event.data}


def wire_call(call: ToolCall) -> Json:
    return {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": call.arguments}}


def _wire_message(message: Message) -> Json:
    calls = [*map(wire_call, message.calls)]
    more = {"tool_calls": calls} if calls else {"tool_call_id": message.tool_call_id}
    return {"role": message.role, "content": message.text} | more


def _result_status(result: Json) -> str:
    if result["ok"]:
        return "ok"
    return "cancelled" if result["error_type"] == "USER_CANCELLED" else "err"


def snapshot(run: Run, events: list[LoggedEvent] | None = None) -> Json:
    state = ChatState.of(run)
    calls = [call for message in state.done for call in message.calls]
    answer = [{"role": "assistant", "content": state.final["content"]}] if state.final else []
    has_ended = run.status not in ("queued", "running", "waiting_for_user")
    return {
        "runId": run.id,
        "status": run.status,
        "schemaVersion": SCHEMA_VERSION,
        "scope": {"ownerWalletAddress": run.owner},
        "request": state.request,
        "messages": [*state.request["messages"], *map(_wire_message, state.done), *answer],
        "toolCalls": [
            {
                "toolCallId": call.id,
                "toolName": call.name,
                "arguments": json.loads(call.arguments),
                "sequence": index,
            }
            for index, call in enumerate(calls)
        ],
        "toolResults": [
            {
                "toolCallId": result["tool_call_id"],
                "status": _result_status(result),
                "summary": result["message"],
                "errorCode": result.get("error_type"),
                "sequence": index,
            }
            for index, result in enumerate(state.results)
        ],
        "mediaContext": state.media_context(),
        "childWorkflowIds": state.workflows,
        "artifacts": [artifact for result in state.results for artifact in artifacts_in(result)],
        "billingPreviews": state.previews,
        "events": [wire_event(run, event) for event in events or ()],
        "finalResponse": state.final,
        "waiting": state.waiting,
        "failureReason": state.reason if run.status == "failed" else None,
        "cancellationReason": state.reason if run.status == "cancelled" else None,
        "timestamps": {
            "createdAt": iso(run.created),
            "updatedAt": iso(run.updated),
            "completedAt": iso(run.updated) if has_ended else None,
        },
    }
