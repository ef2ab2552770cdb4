"""One table of runs and one log of their events. The two change together or not at all."""

import time
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import msgspec

from appliance.errors import Conflict, NotFound
from appliance.store.database import Database
from appliance.store.holds import hold

Kind = Literal["workflow", "chat"]
Status = Literal[
    "queued", "running", "waiting_for_user", "completed", "partial_failure", "failed", "cancelled"
]
Json = dict[str, Any]
NewEvent = tuple[str, Json]

ACTIVE = ("queued", "running")
MAX_ACTIVE = 8  # for one key
KEPT_SECONDS = 30 * 86400
_COLUMNS = "id, kind, owner, key_id, status, title, created, updated, state"


@dataclass
class Run:
    id: str
    kind: Kind
    owner: str
    key_id: str
    status: Status
    title: str
    created: float = field(default_factory=time.time)
    updated: float = field(default_factory=time.time)
    state: bytes = b""  # JSON, in the shape that its kind gives it


class LoggedEvent(NamedTuple):
    sequence: int
    time: float
    type: str
    data: Json


@dataclass(frozen=True)
class Once:
    """An Idempotency-Key, and a hash of the request that it came with."""

    key: str | None = None
    fingerprint: str = ""


class RunStore:
    """Its methods block."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _select(self, condition: str, *values: object) -> list[Run]:
        rows = self._database.execute(f"SELECT {_COLUMNS} FROM runs WHERE {condition}", *values)
        return [Run(*row) for row in rows]

    def earlier(self, owner: str, kind: Kind, once: Once) -> Run | None:
        query = "SELECT id, fingerprint FROM runs WHERE owner = ? AND kind = ? AND idempotency_key = ?"
        if not (rows := self._database.execute(query, owner, kind, once.key)):
            return None
        if rows[0]["fingerprint"] != once.fingerprint:
            raise Conflict("This Idempotency-Key was used for a different request.")
        return self.get(rows[0]["id"])

    def require_room(self, owner: str) -> None:
        query = "SELECT count(*) FROM runs INDEXED BY runs_by_status WHERE status IN (?, ?) AND owner = ?"
        if self._database.execute(query, *ACTIVE, owner)[0][0] >= MAX_ACTIVE:
            raise Conflict(
                f"This key has {MAX_ACTIVE} runs going. Wait for one, or cancel it.", retry_after=10
            )

    def create(self, run: Run, events: list[NewEvent], once: Once) -> Run:
        """The earlier run instead, if the request is a repeat."""
        with self._database.transaction():
            if earlier := self.earlier(run.owner, run.kind, once):
                return earlier
            if run.status in ACTIVE:
                self.require_room(run.owner)
            self._database.execute(
                f"INSERT INTO runs ({_COLUMNS}, idempotency_key, fingerprint, touched)"
                f" VALUES ({', '.join('?' * 12)})",
                *(*vars(run).values(), once.key, once.fingerprint, self._database.clock.now()),
            )
            hold(self._database, "runs", run.owner, run.id, run.state)
            self._append(run.id, events)
        return run

    def commit(self, run_id: str, status: Status, state: bytes | None, events: list[NewEvent]) -> None:
        with self._database.transaction():
            if state:
                statement = "UPDATE runs SET status = ?, updated = ?, touched = ?, state = ? WHERE id = ?"
                values = status, time.time(), self._database.clock.now(), state, run_id
                for (owner,) in self._database.execute(f"{statement} RETURNING owner", *values):
                    hold(self._database, "runs", owner, run_id, state)
            self._append(run_id, events)

    def _append(self, run_id: str, events: list[NewEvent]) -> None:
        following = "SELECT coalesce(max(sequence) + 1, 0) FROM run_events WHERE run_id = ?1"
        for kind, data in events:
            statement = f"INSERT INTO run_events VALUES (?1, ({following}), ?2, ?3, ?4)"
            self._database.execute(statement, run_id, time.time(), kind, msgspec.json.encode(data))

    def get(self, run_id: str, owner: str | None = None, kind: Kind | None = None) -> Run:
        """Another's run is not found, just as one that never was."""
        for run in self._select("id = ?", run_id):
            if owner in (None, run.owner) and kind in (None, run.kind):
                return run
        raise NotFound(f"There is no such {'workflow' if kind == 'workflow' else 'run'}.")

    def events(self, run_id: str, after: int = -1) -> list[LoggedEvent]:
        query = (
            "SELECT sequence, time, type, data FROM run_events WHERE run_id = ? AND sequence > ? ORDER BY 1"
        )
        rows = self._database.execute(query, run_id, after)
        return [LoggedEvent(n, at, kind, msgspec.json.decode(data)) for n, at, kind, data in rows]

    def page(self, owner: str, kind: Kind, limit: int, offset: int) -> list[Run]:
        return self._select(
            "owner = ? AND kind = ? ORDER BY created DESC LIMIT ? OFFSET ?", owner, kind, limit, offset
        )

    def active(self) -> list[Run]:
        return self._select("status IN (?, ?) ORDER BY created", *ACTIVE)

    def latest(self, limit: int) -> list[Run]:
        return self._select("1 ORDER BY updated DESC LIMIT ?", limit)

    def expire(self) -> None:
        old = "SELECT id FROM runs WHERE touched < ? AND +status NOT IN (?, ?) LIMIT 200"
        while self._database.execute(
            f"DELETE FROM runs WHERE id IN ({old}) RETURNING 1",
            self._database.clock.now() - KEPT_SECONDS,
            *ACTIVE,
        ):
            pass
