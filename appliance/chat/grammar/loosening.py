"""Keeps of a schema what a grammar can enforce. Its user did not write it, and cannot change it."""

import json
import time

from appliance.chat.conversation import Schema, ToolSpec
from appliance.chat.grammar.check import (
    drop_impossible_parts,
    innermost_problem,
    is_unsatisfiable,
    problem_of,
)
from appliance.chat.grammar.keywords import TYPES, constraints, walk
from appliance.chat.grammar.normal_form import Flaw, NormalForm
from appliance.chat.grammar.rewriting import allow_overlap, rewrite
from appliance.chat.grammar.schema import Document, arguments_schema
from appliance.errors import InvalidRequest
from appliance.system.scopes import scoped_cache

_OUTLINE = ("$ref", "required", "items", "properties", "type")
_REPAIR_SECONDS = 5.0
_MAX_REMEMBERED = 50_000  # characters


def tool_document(tool: ToolSpec, param: str = "parameters") -> Document:
    """Only a strict tool can be refused, and only its calls are checked."""
    schema = arguments_schema(tool.parameters)
    return _document(schema, f"the tool {tool.name}", param, strict=tool.strict, is_tool=True)


def answer_document(schema: Schema) -> Document:
    return _document(
        schema, "response_format", "response_format.json_schema.schema", strict=True, is_tool=False
    )


def _document(schema: Schema, owner: str, param: str, *, strict: bool, is_tool: bool) -> Document:
    text = json.dumps(schema)
    try:
        found = (_remembered if len(text) <= _MAX_REMEMBERED else _loosened)(text, strict, is_tool)
    except RecursionError:
        found = Flaw([], "It is nested too deeply.") if strict else Document({"type": "object"})
    if isinstance(found, Flaw):
        place = ".".join([param.rpartition(".")[2], *found.path])
        raise InvalidRequest(
            f"The schema of {owner} cannot be compiled, at {place:.200}: {found.cause}", param=param
        )
    return found


def _loosened(text: str, strict: bool, is_tool: bool) -> Document | Flaw:
    """A strict schema is refused if it is malformed, or nothing satisfies it."""
    written = json.loads(text)
    normal = NormalForm(written)
    if strict and normal.flaws:
        return normal.flaws[0]
    exact = rewrite(normal.schema)
    document = Document(normal.schema)
    if problem_of(document, document.root):
        for node in list(walk(normal.schema)):
            allow_overlap(node)
        document, exact = Document(normal.schema), False
    deadline = time.monotonic() + _REPAIR_SECONDS
    while found := innermost_problem(document, in_parts=is_tool):
        exact = False
        if is_unsatisfiable(found.cause):
            drop_impossible_parts(document)
            if not (found := innermost_problem(document, in_parts=is_tool)):
                break
            if strict and is_unsatisfiable(found.cause):
                return Flaw(found.path, found.cause)
        if time.monotonic() > deadline or not _relax(document, found.part):
            document = Document({"type": "object" if is_tool else document.root.get("type", [*TYPES])})
            break
        if is_tool:
            document.root["type"] = "object"
    if is_tool:  # some formats compile each parameter by itself
        drop_impossible_parts(document)
    document.promised, document.exact = written if strict else None, exact
    return document


_remembered = scoped_cache(512)(_loosened)  # agents send the same tools every turn


def _relax(document: Document, part: Schema) -> bool:
    """Drop one detail if that is enough; otherwise all of them, and as little of the outline as will do."""
    whole = dict(part)
    details = sorted(constraints(part) - {*_OUTLINE})
    outline = [keyword for keyword in _OUTLINE if keyword in part]
    singly = [[keyword] for keyword in details]
    for dropped in (*singly, *(details + outline[:count] for count in range(len(outline) + 1))):
        part.clear()  # in place, since the problem may lie in a reference back to it
        part.update({keyword: value for keyword, value in whole.items() if keyword not in dropped})
        if "properties" in dropped or "patternProperties" in dropped:
            part.pop("additionalProperties", None)  # or no property would be left
        if dropped and not problem_of(document, part):
            return True
    return False
