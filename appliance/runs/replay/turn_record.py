"""A record of each chat turn, for looking at afterwards."""

import json
import secrets
import time

import msgspec

from appliance.chat.conversation import MARKER, Conversation, ToolCall
from appliance.chat.events import Called, ChoiceEvent, Dispatching, Event, Finished, Started, Text, ToolRan
from appliance.errors import ApplianceError
from appliance.runs.run_store import Json
from appliance.tools.tool import ServerTool

SCHEMA_VERSION = 2
MAX_TEXT_LENGTH = 100_000
TURN_PREFIX = "turn_"


def _cut(text: str) -> str:
    if len(text) <= MAX_TEXT_LENGTH:
        return text
    return f"{text[:MAX_TEXT_LENGTH]}\n[{len(text) - MAX_TEXT_LENGTH} more characters]"


class TurnRecord:
    """Watches a turn's events. Only the first choice is kept."""

    def __init__(self, conversation: Conversation, model: str, chat_id: str = "") -> None:
        self._conversation, self._model, self._chat_id = conversation, model, chat_id
        self._started = time.time()
        self._events: list[Event] = []
        self._tools: list[ServerTool] = []

    def begin(self, started: Started, offered: list[ServerTool]) -> None:
        self._events, self._tools = [started], offered

    def add(self, event: ChoiceEvent) -> None:
        if event.choice == 0:
            self._events.append(event)

    def _call(self, call: ToolCall) -> Json:
        tool = next((tool for tool in self._tools if tool.spec.name == call.name), None)
        traits = {"cost_class": tool.cost_class, "risk_level": tool.risk_level} if tool else {}
        return {"id": call.id, "name": call.name, "arguments": json.loads(call.arguments)} | traits

    def _rounds(self) -> list[Json]:
        rounds: list[Json] = []
        for event in self._events:
            if not isinstance(event, Text | Called | Dispatching | ToolRan):
                continue
            if not rounds or (rounds[-1]["tool_results"] and not isinstance(event, ToolRan)):
                rounds.append(
                    {"round": len(rounds) + 1, "assistant_message": [], "tool_calls": [], "tool_results": []}
                )
            if isinstance(event, Text):
                rounds[-1]["assistant_message"].append(event.text)
            elif isinstance(event, ToolRan):
                failure = {} if event.result["ok"] else {"error_type": event.result["error_type"]}
                rounds[-1]["tool_results"].append(
                    {"ok": event.result["ok"], "payload": event.result} | failure
                )
            else:
                calls = [event.call] if isinstance(event, Called) else event.said.calls
                rounds[-1]["tool_calls"] += map(self._call, calls)
        return [each | {"assistant_message": _cut("".join(each["assistant_message"]))} for each in rounds]

    def _asked(self) -> str:
        conversation = self._conversation
        asked = str(conversation.raw[0].content) if conversation.raw else conversation.last_question
        media = {attachment.marker: f"[{attachment.medium}]" for attachment in conversation.attachments}
        return MARKER.sub(lambda found: media.get(found[0], found[0]), _cut(asked))

    def _outcome(self, error: BaseException | None) -> Json:
        if isinstance(error, Exception):
            code = error.code if isinstance(error, ApplianceError) else type(error).__name__
            return {"status": "failed", "error_code": code, "error_message": str(error)}
        has_finished = any(isinstance(event, Finished) for event in self._events)
        return {"status": "completed" if has_finished else "cancelled"}

    def finished(self, error: BaseException | None, ended: float) -> Json:
        conversation = self._conversation
        rounds = self._rounds()
        results = [event.result for event in self._events if isinstance(event, ToolRan)]
        started = next((event for event in self._events if isinstance(event, Started)), None)
        return {
            "schemaVersion": SCHEMA_VERSION,
            "run_id": f"{TURN_PREFIX}{secrets.token_hex(12)}",
            **({"chat_id": self._chat_id} if self._chat_id else {}),
            "startedAt": int(self._started * 1000),
            "endedAt": int(ended * 1000),
            "user_request": self._asked(),
            "model_id": self._model,
            "runtime_config": {
                "thinking": conversation.output.thinking,
                "task_profile": conversation.sampling.profile,
            }
            | msgspec.to_builtins(conversation.sampling.preset),
            "tool_schemas": [
                spec.as_json() for spec in (*conversation.tools.specs, *(tool.spec for tool in self._tools))
            ],
            "rounds": rounds,
            "final_response": rounds[-1]["assistant_message"].strip() if rounds else "",
            "audit_results": [],
            "job_ids": [],
            "asset_ids": [
                asset["asset_id"] for result in results for asset in result.get("output_assets", ())
            ],
            "usage": started and msgspec.to_builtins(started.usage),
            "outcome": self._outcome(error),
        }
