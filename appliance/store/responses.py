"""Responses that a later request may continue. Each belongs to one key."""

from typing import Any

import msgspec

from appliance.errors import NotFound
from appliance.store.database import Database
from appliance.store.holds import hold

KEPT_SECONDS = 30 * 86400  # since it, or one that builds on it, was last continued
MAX_BYTES = 512 << 20  # for one key; the least recently used make room


class ResponseStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, owner: str, inputs: Any, response: dict[str, Any]) -> None:
        execute, now = self._database.execute, self._database.clock.now()
        blobs = msgspec.json.encode(inputs), msgspec.json.encode(response)
        size = sum(map(len, blobs))
        with self._database.transaction():
            execute("DELETE FROM responses WHERE used < ?", now - KEPT_SECONDS)
            excess = (
                execute("SELECT total(size) FROM responses WHERE owner = ?", owner)[0][0] + size - MAX_BYTES
            )
            oldest = "SELECT id FROM responses WHERE owner = ? ORDER BY used LIMIT 1"
            while excess > 0 and (
                gone := execute(f"DELETE FROM responses WHERE id = ({oldest}) RETURNING size", owner)
            ):
                excess -= gone[0][0]
            row = response["id"], owner, response["previous_response_id"], now, size
            execute("INSERT INTO responses VALUES (?, ?, ?, ?, ?)", *row)
            execute("INSERT INTO response_bodies VALUES (?, ?, ?)", response["id"], *reversed(blobs))
            hold(self._database, "responses", owner, response["id"], b"".join(blobs))
            for item in response["output"]:
                execute("INSERT INTO response_items VALUES (?, ?)", item["id"], response["id"])

    def _row(self, columns: str, owner: str, response_id: str, param: str | None = None) -> Any:
        query = f"SELECT {columns} FROM responses JOIN response_bodies USING (id)"
        query += " WHERE id = ? AND owner = ? AND used > ?"
        since = self._database.clock.now() - KEPT_SECONDS
        if not (rows := self._database.execute(query, response_id, owner, since)):
            raise NotFound(f"There is no stored response {response_id!r:.80}.", param=param)
        return rows[0]

    def get(self, owner: str, response_id: str) -> bytes:
        return bytes(self._row("response", owner, response_id)[0])

    def chain(self, owner: str, response_id: str | None) -> list[tuple[bytes, bytes]]:
        """The inputs and the response of each turn up to this one, the first first."""
        turns = []
        if response_id:
            with self._database.transaction():
                while response_id:
                    row = self._row("previous, inputs, response", owner, response_id, "previous_response_id")
                    self._database.execute(
                        "UPDATE responses SET used = ? WHERE id = ?", self._database.clock.now(), response_id
                    )
                    response_id, *turn = row
                    turns.append((turn[0], turn[1]))
        return turns[::-1]

    def holding(self, owner: str, item_id: str) -> bytes | None:
        query = "SELECT id FROM response_items JOIN responses USING (id) WHERE item = ? AND owner = ?"
        rows = self._database.execute(query, item_id, owner)
        return self.get(owner, rows[0][0]) if rows else None

    def delete(self, owner: str, response_id: str) -> None:
        self._row("id", owner, response_id)
        self._database.execute("DELETE FROM responses WHERE id = ?", response_id)
