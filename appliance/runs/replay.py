"""A record of each chat turn, for looking at afterwards."""

import json
import logging
import secrets
import time
import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import msgspec

from appliance.chat.conversation import MARKER, Conversation, ToolCall
from appliance.chat.events import Called, Dispatching, Event, Finished, Started, Text, ToolRan
from appliance.errors import ApplianceError, NotFound
from appliance.runs.redaction import redact
from appliance.runs.store import KEPT_SECONDS, Json
from appliance.store.database import Database
from appliance.tools.tool import ServerTool

log = logging.getLogger(__name__)

SCHEMA_VERSION = 2
MOST_BYTES = 512 << 20  # for one key, compressed; the oldest make room
LONGEST_TEXT = 100_000
_CHECK_BYTES = 16 << 20


def _cut(text: str) -> str:
    return (
        text
        if len(text) <= LONGEST_TEXT
        else f"{text[:LONGEST_TEXT]}\n[{len(text) - LONGEST_TEXT} more characters]"
    )


class TurnRecord:
    """Watches a turn's events. Only the first choice is kept."""

    def __init__(self, conversation: Conversation, model: str) -> None:
        self._conversation, self._model = conversation, model
        self._started, self._events = time.time(), list[Event]()
        self.tools: list[ServerTool] = []

    def hear(self, event: Event) -> None:
        if isinstance(event, Started) or event.choice == 0:
            self._events.append(event)

    def _call(self, call: ToolCall) -> Json:
        tool = next((tool for tool in self.tools if tool.spec.name == call.name), None)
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
                rounds[-1]["tool_calls"] += map(
                    self._call, [event.call] if isinstance(event, Called) else event.said.calls
                )
        return [each | {"assistant_message": _cut("".join(each["assistant_message"]))} for each in rounds]

    def finished(self, error: BaseException | None, ended: float) -> Json:
        conversation, rounds = self._conversation, self._rounds()
        asked = next((m.text for m in reversed(conversation.messages) if m.role == "user"), "")
        media = {attachment.marker: f"[{attachment.medium}]" for attachment in conversation.attachments}
        asked = MARKER.sub(
            lambda found: media.get(found[0], found[0]),
            _cut(str(conversation.raw[0].content) if conversation.raw else asked),
        )
        outcome: dict[str, Any] = {
            "status": "completed" if any(isinstance(e, Finished) for e in self._events) else "cancelled"
        }
        if isinstance(error, Exception):
            outcome = {"status": "failed", "error_code": type(error).__name__, "error_message": str(error)}
        started = next((event for event in self._events if isinstance(event, Started)), None)
        return {
            "schemaVersion": SCHEMA_VERSION,
            "run_id": f"turn_{secrets.token_hex(12)}",
            "startedAt": int(self._started * 1000),
            "endedAt": int(ended * 1000),
            "user_request": asked,
            "model_id": self._model,
            "runtime_config": {"thinking": conversation.thinking, "task_profile": conversation.profile}
            | msgspec.to_builtins(conversation.sampling),
            "tool_schemas": [
                spec.as_json() for spec in (*conversation.tools, *(tool.spec for tool in self.tools))
            ],
            "rounds": rounds,
            "final_response": rounds[-1]["assistant_message"].strip() if rounds else "",
            "audit_results": [],
            "job_ids": [],
            "asset_ids": [
                a["asset_id"]
                for r in rounds
                for t in r["tool_results"]
                for a in t["payload"].get("output_assets", ())
            ],
            "usage": started and msgspec.to_builtins(started.usage),
            "outcome": outcome,
        }


class ReplayStore:
    """All of it runs in one thread, so a reply never waits, and a list includes the turn just ended."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._thread = ThreadPoolExecutor(1, "replay")
        self._unchecked = 0

    def record(self, owner: str, turn: TurnRecord, error: BaseException | None) -> None:
        def write(ended: float) -> None:
            try:
                self._write(owner, turn.finished(error, ended))
            except Exception as failure:
                log.error(
                    "A turn was not recorded. %s", failure, exc_info=not isinstance(failure, ApplianceError)
                )

        self._thread.submit(write, time.time())

    def ingest(self, owner: str, record: Json) -> Future[Json]:
        return self._thread.submit(self._write, owner, record)

    def _write(self, owner: str, record: Json) -> Json:
        record, now = redact(record) | {"redacted": True}, time.time()
        run_id = record["run_id"]
        earlier = self._database.execute(
            "SELECT created FROM replays WHERE owner = ? AND id = ?", owner, run_id
        )
        created = earlier[0][0] if earlier else now
        receipt = {
            "runId": run_id,
            "schemaVersion": record["schemaVersion"],
            "createTime": int(created * 1000),
            "updateTime": int(now * 1000),
        }
        summary = receipt | {
            "userRequest": record.get("user_request", "")[:300],
            "finalResponse": record.get("final_response", "")[:300],
            "modelId": record.get("model_id", ""),
            "rounds": len(record.get("rounds", ())),
        }
        blobs = msgspec.json.encode(summary), zlib.compress(msgspec.json.encode(record), 1)
        self._database.execute(
            "REPLACE INTO replays VALUES (?, ?, ?, ?, ?, ?)",
            owner,
            run_id,
            created,
            sum(map(len, blobs)),
            *blobs,
        )
        self._unchecked += sum(map(len, blobs))
        if self._unchecked > _CHECK_BYTES:
            self._expire()
        return receipt | {"redacted": True}

    def latest(self, owner: str, limit: int) -> Future[list[msgspec.Raw]]:
        query = "SELECT summary FROM replays WHERE owner = ? AND created > ? ORDER BY created DESC LIMIT ?"
        since = time.time() - KEPT_SECONDS
        return self._thread.submit(
            lambda: [msgspec.Raw(row[0]) for row in self._database.execute(query, owner, since, limit)]
        )

    def get(self, owner: str, run_id: str) -> Future[Json]:
        def read() -> Json:
            query = "SELECT record, created FROM replays WHERE owner = ? AND id = ? AND created > ?"
            if not (rows := self._database.execute(query, owner, run_id, time.time() - KEPT_SECONDS)):
                raise NotFound("There is no such record.")
            return {"record": msgspec.Raw(zlib.decompress(rows[0][0])), "createTime": int(rows[0][1] * 1000)}

        return self._thread.submit(read)

    def expire(self) -> Future[None]:
        return self._thread.submit(self._expire)

    def _expire(self) -> None:
        execute, self._unchecked = self._database.execute, 0
        execute("DELETE FROM replays WHERE created < ?", time.time() - KEPT_SECONDS)
        for owner, size in execute(
            "SELECT owner, sum(size) FROM replays GROUP BY owner HAVING sum(size) > ?", MOST_BYTES
        ):
            oldest = "SELECT rowid FROM replays WHERE owner = ? ORDER BY created LIMIT 20"
            while size > MOST_BYTES:
                size -= sum(
                    row[0]
                    for row in execute(f"DELETE FROM replays WHERE rowid IN ({oldest}) RETURNING size", owner)
                )

    def close(self) -> None:
        self._thread.shutdown()
