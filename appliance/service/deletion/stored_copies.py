"""Deletes something from the database and the assets, with whatever was kept because of it."""

import contextlib
import json
import logging
import re
import threading
import time
from collections.abc import Collection, Iterator
from typing import Any, Literal

import msgspec

from appliance.access.keys import Key
from appliance.access.usage import forget_end_users
from appliance.engine.prefixes.disk import DiskTier
from appliance.errors import NotFound, Unavailable
from appliance.media.assets import AssetStore
from appliance.runs.redaction import redact
from appliance.runs.replay.turn_record import TURN_PREFIX
from appliance.runs.run_store import ACTIVE
from appliance.store.conversations import ConversationStore
from appliance.store.database import Database
from appliance.store.home import Home
from appliance.store.responses import ResponseStore
from appliance.store.settings import Settings

log = logging.getLogger(__name__)

Chat = Literal["conversations", "responses"]

REWRITE_SECONDS = 600  # between tries, after one that a full disk or a kill prevented
_OWNED_TABLES = """SELECT tables.name FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
    WHERE tables.type = 'table' AND columns.name = 'owner' AND columns.type = 'TEXT'"""
_BODIES = {
    "conversations": "SELECT body FROM conversations",
    "responses": "SELECT inputs FROM responses JOIN response_bodies USING (id)",
}
_IS_TURN = f"id GLOB '{TURN_PREFIX}*'"  # not one that a client stored
_NOT_SAID = re.compile(r"\[(?:image|audio|video|file)\]|\s")


def accounts_of(keys: Collection[Key]) -> set[str]:
    """Not the owner's own, which outlives a replaced key."""
    return {account for key in keys for account in (key.id, f"{key.id}:token")}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for part in value:
            yield from _texts(part)
    elif isinstance(value, dict):
        yield from _texts([value.get(name) for name in ("messages", "content", "text")])


def _gist(question: str) -> str:
    """The same for a message and for its record's summary, which is cut short and names attachments."""
    return _NOT_SAID.sub("", question)[:100]


class StoredCopies:
    """Its methods block."""

    def __init__(self, database: Database, assets: AssetStore) -> None:
        self._database, self._execute, self._assets = database, database.execute, assets
        # Its absence is the sign, since a file can be removed from a full disk.
        self._is_clean = assets.home.rewritten
        self._next_rewrite = 0.0
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def deleting(self) -> Iterator[None]:
        """Around deletions that must leave no bytes."""
        with self._lock, self._database.reserve.borrowed():
            with self._database.transaction():
                changes = self._database.changes
                yield
                if self._database.changes == changes:
                    return
                self._is_clean.unlink(missing_ok=True)
            self._rewrite()

    def rewrite_if_due(self) -> None:
        """For a quiet moment."""
        with self._lock:
            if time.monotonic() >= self._next_rewrite and not self._is_clean.exists():
                self._next_rewrite = time.monotonic() + REWRITE_SECONDS
                self._rewrite()

    def _rewrite(self) -> None:
        """SQLite zeroes what it deletes, but not the pieces that it left behind when it moved a row."""
        try:
            self._execute("VACUUM")
            if self._database.empty_log():
                self._is_clean.touch()
        except (Unavailable, OSError) as error:
            log.warning("Pieces of deleted text may be left until the database can be rewritten. %s", error)
            self._database.empty_log()

    def _column(self, query: str, *values: object) -> set[str]:
        return {row[0] for row in self._execute(query, *values)}

    def _held(self, kind: str, owner: str, holder: str) -> set[str]:
        query = "SELECT asset FROM holds WHERE kind = ? AND owner = ? AND holder = ?"
        return self._column(query, kind, owner, holder)

    def delete_chat(self, kind: Chat, owner: str, chat_id: str) -> None:
        """With the records and workflows of its turns, and the files that nothing else names."""
        own = "WHERE owner = ? AND id = ?"
        if not (rows := self._execute(f"{_BODIES[kind]} {own}", owner, chat_id)):
            raise NotFound(f"There is no such {kind[:-1]}.")
        records = self._records_of(owner, chat_id, msgspec.json.decode(rows[0][0]))
        with self.deleting():
            files = self._held(kind, owner, chat_id)
            for run_id in self._workflows_of(owner, chat_id, files):
                files |= self._held("runs", owner, run_id)
                self._execute("DELETE FROM runs WHERE id = ?", run_id)
            for record_id in records:
                self._execute(f"DELETE FROM replays {own}", owner, record_id)
            store = ConversationStore if kind == "conversations" else ResponseStore
            store(self._database).delete(owner, chat_id)
            gone = self._assets.forget(owner, files)
        self._assets.delete_files(gone)

    def _records_of(self, owner: str, chat_id: str, body: Any) -> list[str]:
        """A turn that did not name its chat is known by its question."""
        said = {_gist(redact(text[:4000])) for text in _texts(body)}
        query = f"SELECT summary FROM replays WHERE owner = ? AND {_IS_TURN}"
        turns = (msgspec.json.decode(row[0]) for row in self._execute(query, owner))
        return [
            turn["runId"]
            for turn in turns
            if (turn["chatId"] == chat_id if "chatId" in turn else _gist(turn["userRequest"]) in said)
        ]

    def _workflows_of(self, owner: str, chat_id: str, files: set[str]) -> set[str]:
        """One that did not name its chat is known by its results."""
        ended = "FROM runs WHERE owner = ? AND status NOT IN (?, ?) AND fingerprint = ?"
        found = self._column(f"SELECT id {ended}", owner, *ACTIVE, f"chat {chat_id}")
        holders = "SELECT holder FROM holds WHERE kind = 'runs' AND asset IN (SELECT value FROM json_each(?))"
        query = f"SELECT id, state {ended} AND id IN ({holders})"
        for run_id, encoded in self._execute(query, owner, *ACTIVE, "", json.dumps([*files])):
            if (state := msgspec.json.decode(encoded)).get("recorded"):
                made = {entry["id"] for entry in state["media"]["results"][state.get("inherited", 0) :]}
                found |= {run_id} if made and made <= files else set()
        return found

    def delete_uploads(self, owner: str, names: Collection[str]) -> None:
        with self._database.transaction():
            gone = self._assets.forget(owner, names)
        self._assets.delete_files(gone)

    def delete_records(self, owner: str, record_id: str | None = None) -> None:
        """One, or all of theirs."""
        with self.deleting():
            statement = "DELETE FROM replays WHERE owner = ? AND id = coalesce(?, id) RETURNING 1"
            if not self._execute(statement, owner, record_id) and record_id:
                raise NotFound("There is no such record.")

    def delete_turns(self) -> None:
        with self.deleting():
            self._execute(f"DELETE FROM replays WHERE {_IS_TURN}")

    def delete_accounts(self, accounts: Collection[str]) -> None:
        theirs, named = "WHERE owner IN (SELECT value FROM json_each(?))", json.dumps([*accounts])
        with self.deleting():
            files = self._column(f"SELECT id FROM assets {theirs}", named)
            for table in self._column(_OWNED_TABLES):
                self._execute(f"DELETE FROM {table} {theirs}", named)
            forget_end_users(self._database, accounts)
        self._assets.delete_files(files)


def delete_keys(home: Home, keys: Collection[Key]) -> None:
    """All that they have stored, while no server runs."""
    accounts = accounts_of(keys)
    with contextlib.closing(Database(home.database)) as database:
        StoredCopies(database, AssetStore(home, database, Settings())).delete_accounts(accounts)
    if home.prompt_cache.exists():
        with contextlib.closing(DiskTier(home.prompt_cache, 0)) as prompts:
            prompts.forget(accounts.__contains__)
