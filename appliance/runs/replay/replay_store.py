"""Keeps the records of chat turns, redacted and compressed."""

import logging
import time
import zlib
from concurrent.futures import Future, ThreadPoolExecutor

import msgspec

from appliance.errors import ApplianceError, NotFound
from appliance.runs.redaction import redact
from appliance.runs.replay.turn_record import TurnRecord
from appliance.runs.run_store import KEPT_SECONDS, Json
from appliance.store.database import Database

log = logging.getLogger(__name__)

MAX_BYTES = 512 << 20  # for one key, compressed; the oldest make room
_CHECK_BYTES = 16 << 20


class ReplayStore:
    """All of it runs in one thread, so a reply never waits, and a list includes the turn just ended."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._thread = ThreadPoolExecutor(1, "replay")
        self._unchecked = 0

    def _oldest(self) -> float:
        return self._database.clock.now() - KEPT_SECONDS

    def record(self, owner: str, turn: TurnRecord, error: BaseException | None) -> None:
        def write(ended: float) -> None:
            try:
                self._write(owner, turn.finished(error, ended))
            except Exception as failure:
                unexpected = not isinstance(failure, ApplianceError)
                log.error("A turn was not recorded. %s", failure, exc_info=unexpected)

        self._thread.submit(write, time.time())

    def ingest(self, owner: str, record: Json) -> Future[Json]:
        return self._thread.submit(self._write, owner, record)

    def _write(self, owner: str, record: Json) -> Json:
        chat_id = record.get("chat_id")  # as it is, even if it looks like a secret
        record = redact(record) | {"redacted": True}
        now = time.time()
        run_id = record["run_id"]
        earlier = self._database.execute(
            "SELECT created, touched FROM replays WHERE owner = ? AND id = ?", owner, run_id
        )
        created, touched = earlier[0] if earlier else (now, self._database.clock.now())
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
        if chat_id:
            summary["chatId"] = chat_id
        blobs = msgspec.json.encode(summary), zlib.compress(msgspec.json.encode(record), 1)
        size = sum(map(len, blobs))
        self._database.execute(
            "REPLACE INTO replays VALUES (?, ?, ?, ?, ?, ?, ?)", owner, run_id, created, size, *blobs, touched
        )
        self._unchecked += size
        if self._unchecked > _CHECK_BYTES:
            self._expire()
        return receipt | {"redacted": True}

    def latest(self, owner: str, limit: int) -> Future[list[msgspec.Raw]]:
        query = "SELECT summary FROM replays WHERE owner = ? AND +touched > ? ORDER BY created DESC LIMIT ?"
        since = self._oldest()
        return self._thread.submit(
            lambda: [msgspec.Raw(row[0]) for row in self._database.execute(query, owner, since, limit)]
        )

    def get(self, owner: str, run_id: str) -> Future[Json]:
        def read() -> Json:
            query = "SELECT record, created FROM replays WHERE owner = ? AND id = ? AND touched > ?"
            if not (rows := self._database.execute(query, owner, run_id, self._oldest())):
                raise NotFound("There is no such record.")
            return {"record": msgspec.Raw(zlib.decompress(rows[0][0])), "createTime": int(rows[0][1] * 1000)}

        return self._thread.submit(read)

    def written(self) -> Future[None]:
        """Done when the turns that have ended are in the database."""
        return self._thread.submit(lambda: None)

    def expire(self) -> Future[None]:
        return self._thread.submit(self._expire)

    def _expire(self) -> None:
        execute = self._database.execute
        self._unchecked = 0
        execute("DELETE FROM replays WHERE touched < ?", self._oldest())
        too_large = "SELECT owner, sum(size) FROM replays GROUP BY owner HAVING sum(size) > ?"
        oldest = "SELECT rowid FROM replays WHERE owner = ? ORDER BY created LIMIT 20"
        for owner, size in execute(too_large, MAX_BYTES):
            while size > MAX_BYTES:
                deleted = execute(f"DELETE FROM replays WHERE rowid IN ({oldest}) RETURNING size", owner)
                size -= sum(row[0] for row in deleted)

    def close(self) -> None:
        self._thread.shutdown()
