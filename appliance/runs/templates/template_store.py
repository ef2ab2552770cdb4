"""Saved templates. A private one exists only for its owner, and only its owner may change any."""

import re
import secrets
import time

import msgspec

from appliance.errors import Conflict, InvalidRequest, NotFound, TooLarge
from appliance.runs.run_store import Json
from appliance.runs.templates.definition import Template, next_version
from appliance.runs.workflows.state import iso
from appliance.store.database import Database
from appliance.store.holds import hold

MAX_TEMPLATES = 1000  # for one key
MAX_BYTES = 256 << 10
_FIXED = ("id", "version", "createdAt", "updatedAt", "author")


def read_template(body: Json) -> Template:
    try:
        template = msgspec.convert(body, Template)
    except msgspec.ValidationError as error:
        raise InvalidRequest(f"Invalid template: {str(error)[:300]}.") from error
    stages, inputs = [stage.id for stage in template.stages], [each.name for each in template.inputs]
    for kind, names in (("stages", stages), ("inputs", inputs)):
        if len(set(names)) < len(names):
            raise InvalidRequest(f"Invalid template: Two of its {kind} have the same name.")
    return template


class TemplateStore:
    """Its methods block."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _write(self, owner: str, body: Json) -> Json:
        body = {key: value for key, value in body.items() if value is not None}
        template = read_template(body)
        usual = {name: getattr(template, name) for name in ("version", "category", "stability", "visibility")}
        body = {"inputs": [], "stages": []} | usual | body | {"updatedAt": iso(time.time())}
        if len(encoded := msgspec.json.encode(body)) > MAX_BYTES:
            raise TooLarge(f"A template may take {MAX_BYTES >> 10} KB.")
        row = body["id"], owner, template.visibility == "public", time.time(), encoded
        # Or one key could put its steps under the name of another's public template.
        if row[2] and self._database.execute(
            "SELECT 1 FROM templates WHERE id = ? AND owner != ? AND public", *row[:2]
        ):
            raise Conflict(f"Another key has a public template {body['id']}.")
        with self._database.transaction():
            self._database.execute("REPLACE INTO templates VALUES (?, ?, ?, ?, ?)", *row)
            hold(self._database, "templates", owner, body["id"], encoded)
        return body

    def create(self, owner: str, author: str, body: Json) -> Json:
        execute = self._database.execute
        template = read_template({k: v for k, v in body.items() if v is not None})
        with self._database.transaction():
            if execute("SELECT count(*) FROM templates WHERE owner = ?", owner)[0][0] >= MAX_TEMPLATES:
                raise Conflict(f"This key has {MAX_TEMPLATES} templates. Delete some.")
            made = "wf_" + re.sub(r"[^a-z0-9]+", "_", template.name.lower()).strip("_")[:40]
            template_id = template.id or f"{made}_{secrets.token_hex(3)}"
            if execute("SELECT 1 FROM templates WHERE id = ? AND owner = ?", template_id, owner):
                raise Conflict(f"There is already a template {template_id}.")
            return self._write(
                owner, body | {"id": template_id, "author": author, "createdAt": iso(time.time())}
            )

    def get(self, owner: str, template_id: str, *, own: bool = False) -> Json:
        """The key's own, before a public one of the same id."""
        query = (
            "SELECT body FROM templates WHERE id = ?1 AND (owner = ?2 OR public AND ?3) ORDER BY owner != ?2"
        )
        if not (rows := self._database.execute(query, template_id, owner, not own)):
            raise NotFound("There is no such template.")
        return msgspec.json.decode(rows[0][0], type=Json)

    def page(self, owner: str, visibility: str, limit: int, offset: int) -> list[msgspec.Raw]:
        seen = {"own": "owner = ?1", "public": "public", "all": "owner = ?1 OR public"}[visibility]
        query = f"SELECT body FROM templates WHERE {seen} ORDER BY updated DESC LIMIT ?2 OFFSET ?3"
        return [msgspec.Raw(row[0]) for row in self._database.execute(query, owner, limit, offset)]

    def update(self, owner: str, template_id: str, changes: Json) -> Json:
        with self._database.transaction():
            body = self.get(owner, template_id, own=True)
            changes = {key: value for key, value in changes.items() if key not in _FIXED}
            return self._write(owner, body | changes | {"version": next_version(body["version"])})

    def fork(self, owner: str, author: str, template_id: str, name: str | None) -> Json:
        source = self.get(owner, template_id)
        copy = {key: value for key, value in source.items() if key not in _FIXED}
        return self.create(
            owner, author, copy | {"name": name or f"{source['name'][:193]} (copy)", "visibility": "private"}
        )

    def delete(self, owner: str, template_id: str) -> None:
        self.get(owner, template_id, own=True)
        self._database.execute("DELETE FROM templates WHERE id = ? AND owner = ?", template_id, owner)
