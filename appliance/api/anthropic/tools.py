"""The kinds of tool that a message may offer: the caller's own, and those that Anthropic defines."""

import re
from typing import Annotated, Any

from msgspec import Meta, Struct, field

from appliance.api.shared.translation import Domains
from appliance.chat.conversation import Schema, ToolSpec
from appliance.tools.browsing import FETCH, SEARCH

_TEXT, _NUMBER = {"type": "string"}, {"type": "integer"}
_EDITS = ["view", "create", "str_replace", "insert"]
_EDITING: dict[str, Any] = {
    "path": _TEXT,
    "view_range": {"type": "array", "items": _NUMBER, "description": "view: the first and last line"},
    "file_text": _TEXT | {"description": "create: the whole file"},
    "old_str": _TEXT | {"description": "str_replace: text that occurs once in the file"},
    "new_str": _TEXT | {"description": "str_replace: what takes its place"},
    "insert_line": _NUMBER | {"description": "insert: the line to insert after, or 0"},
    "insert_text": _TEXT,
}
# The client runs these, but sends no schema, since Claude has learnt them. By type, without its date.
_PREDEFINED: dict[str, tuple[str, Schema]] = {
    "bash": (
        "Run a command in a shell that keeps its state, or restart that shell.",
        {"properties": {"command": _TEXT, "restart": {"type": "boolean"}}},
    ),
    "text_editor": (
        "View a file or folder, or create or edit a file.",
        {"properties": {"command": {"enum": _EDITS}} | _EDITING, "required": ["command", "path"]},
    ),
    "memory": (
        "Read and write notes that outlast this conversation. They are files under /memories.",
        {
            "properties": {"command": {"enum": [*_EDITS, "delete", "rename"]}}
            | _EDITING
            | {"old_path": _TEXT, "new_path": _TEXT},
            "required": ["command"],
        },
    ),
}


class InputTool(Struct):
    name: str = ""
    type: str = "custom"
    description: str = ""
    input_schema: Schema = field(default_factory=dict)
    strict: bool = False
    allowed_domains: Domains | None = None
    blocked_domains: Domains | None = None
    max_uses: Annotated[int, Meta(ge=1)] | None = None

    @property
    def web_tool(self) -> str | None:
        return next((name for name in (SEARCH, FETCH) if self.type.startswith(f"{name}_")), None)

    def spec(self) -> ToolSpec | None:
        """None for one that runs at Anthropic, such as code_execution, or needs Claude's own training."""
        if self.type == "custom":
            return ToolSpec(self.name, self.description, self.input_schema, self.strict)
        predefined = _PREDEFINED.get(re.sub(r"_\d{8}$", "", self.type))
        return ToolSpec(self.name, *predefined) if predefined else None
