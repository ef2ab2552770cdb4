"""Saved chats. Each belongs to one key."""

import itertools
import time
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from appliance.errors import NotFound, TooLarge
from appliance.store.database import Database
from appliance.store.holds import hold

MAX_BYTES = 256 << 20  # for one key
MAX_LISTED = 200


class SavedMessage(Struct, omit_defaults=True):
    role: Literal["user", "assistant"]
    content: str
    reasoning: str = ""
    tool_results: list[dict[str, Any]] = field(default_factory=list)
    tool_messages: list[dict[str, Any]] = field(default_factory=list)  # sent in its place, if it used tools
    approval_request: dict[str, Any] | None = None  # a call that was not run, for want of an answer
    note: str = ""  # how it ended, if not normally
    files: list[dict[str, str]] = field(default_factory=list)  # on the machine of the app


class SavedConversation(Struct, kw_only=True):
    title: Annotated[str, Meta(max_length=200)] = ""
    model: str | None = None
    system: str = ""
    preset: str = "general"
    left_out: Annotated[int, Meta(ge=0)] = 0  # how many of the first messages the model no longer sees
    messages: list[SavedMessage] = field(default_factory=list)


class Summary(Struct):
    id: str
    title: str
    updated: float


class ConversationStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, owner: str, conversation_id: str, conversation: SavedConversation) -> None:
        body = msgspec.json.encode(conversation)
        with self._database.transaction():
            others = "SELECT total(size) FROM conversations WHERE owner = ? AND id != ?"
            if self._database.execute(others, owner, conversation_id)[0][0] + len(body) > MAX_BYTES:
                raise TooLarge(f"This key's conversations fill their {MAX_BYTES >> 20} MB. Delete some.")
            self._database.execute(
                "REPLACE INTO conversations VALUES (?, ?, ?, ?, ?, ?)",
                *(owner, conversation_id, conversation.title, time.time(), len(body), body),
            )
            hold(self._database, "conversations", owner, conversation_id, body)

    def search(self, owner: str, query: str) -> list[Summary]:
        """The newest that hold every word of the query."""
        words = query.casefold().split()[:16]
        rows = self._database.execute(
            "SELECT id, title, updated FROM conversations WHERE owner = ? ORDER BY updated DESC", owner
        )
        found = (Summary(*row) for row in rows if not words or self._says(owner, row["id"], words))
        return [*itertools.islice(found, MAX_LISTED)]

    def _says(self, owner: str, conversation_id: str, words: list[str]) -> bool:
        """One at a time, so that the database is free for others in between."""
        try:
            conversation = self.get(owner, conversation_id)
        except NotFound:  # deleted meanwhile
            return False
        text = "\n".join([conversation.title, *(each.content for each in conversation.messages)]).casefold()
        return all(word in text for word in words)

    def get(self, owner: str, conversation_id: str) -> SavedConversation:
        query = "SELECT body FROM conversations WHERE owner = ? AND id = ?"
        if not (rows := self._database.execute(query, owner, conversation_id)):
            raise NotFound("There is no such conversation.")
        return msgspec.json.decode(rows[0][0], type=SavedConversation)

    def delete(self, owner: str, conversation_id: str) -> None:
        self.get(owner, conversation_id)
        self._database.execute("DELETE FROM conversations WHERE owner = ? AND id = ?", owner, conversation_id)
