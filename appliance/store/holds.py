"""Which assets a stored chat, run, response or template names. They are kept for as long as it is.

Triggers drop a holder's rows when it is deleted, in whatever way.
"""

from typing import Literal

from appliance.store.database import Database, asset_names

Holder = Literal["conversations", "runs", "responses", "templates"]

HELD = "EXISTS (SELECT 1 FROM holds WHERE asset = assets.id)"


def hold(database: Database, kind: Holder, owner: str, holder: str, body: bytes) -> None:
    """In the transaction that stores `body`. It cannot keep another owner's assets."""
    named = "SELECT value FROM json_each(?4)"
    values = kind, owner, holder, asset_names(body)
    database.execute(
        f"DELETE FROM holds WHERE kind = ?1 AND owner = ?2 AND holder = ?3 AND asset NOT IN ({named})",
        *values,
    )
    database.execute(
        "INSERT OR IGNORE INTO holds SELECT ?1, ?2, ?3, id FROM assets"
        f" WHERE id IN ({named}) AND +owner = ?2",
        *values,
    )
