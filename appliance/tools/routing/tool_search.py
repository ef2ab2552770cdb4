"""The tool that finds the tools that a prompt does not list."""

import asyncio
import hashlib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from appliance.chat.conversation import MARKER, Message, ToolOptions, ToolSpec
from appliance.tools.fields import record, text
from appliance.tools.routing.cues import called_for
from appliance.tools.routing.relevance import Relevance
from appliance.tools.tool import Arguments, Outcome, ServerTool
from appliance.tools.tool_context import ToolContext

FIND_TOOLS = "find_tools"
MAX_FINDS = 4
MAX_REMEMBERED = 4096  # turns
MAX_NAMED_SOURCES = 12


def finder(unlisted: Sequence[ServerTool], remember: Callable[[list[str]], None]) -> ServerTool:
    """It names the built-in tools, which are few, and only the sources of the owner's."""
    specs = {tool.spec.name: tool.spec for tool in unlisted}
    sources = [*dict.fromkeys(tool.source for tool in unlisted if tool.source)][:MAX_NAMED_SOURCES]
    kinds = [f"those of {', '.join(sources)}"] * bool(sources) + [
        t.spec.name for t in unlisted if not t.source
    ]

    async def find(arguments: Arguments, _context: ToolContext) -> Outcome:
        query = arguments["query"]
        ranked = await asyncio.to_thread(Relevance([*specs.values()]).ranked, query)
        matches = dict.fromkeys(name for name in (query, *called_for(query), *ranked) if name in specs)
        if not (names := [*matches][:MAX_FINDS]):
            return Outcome("No tool matches. Search again in English, or answer without one.", {"found": []})
        remember(names)
        lines = (json.dumps(specs[name].as_json()["function"], ensure_ascii=False) for name in names)
        return Outcome("\n".join(["You can now call these tools:", *lines]), {"found": names})

    description = f"Find a tool that is not listed here, if the request needs one: {', '.join(kinds)}."
    query = text("What the tool should do, in a few English words.")
    return ServerTool(spec=ToolSpec(FIND_TOOLS, description, record({"query": query})), run=find)


def found_in(messages: Sequence[Message]) -> set[str]:
    """The tools whose definitions a model can read in these messages."""
    searches = {call.id for message in messages for call in message.calls if call.name == FIND_TOOLS}
    results = (message.text for message in messages if message.tool_call_id in searches)
    return {name for result in results for name in re.findall(r'(?m)^\{"name": "([^"]+)"', result)}


def with_unlisted(options: ToolOptions, tools: Sequence[ServerTool]) -> ToolOptions:
    """They become callable, and the head of the prompt stays as it is."""
    known = {spec.name for spec in options.specs}
    more = {tool.spec.name: tool.spec for tool in tools if tool.spec.name not in known}
    return replace(options, specs=(*options.specs, *more.values()), unlisted=options.unlisted | {*more})


class Finds:
    """What was found in recent turns, since most clients send back only a turn's last words."""

    def __init__(self) -> None:
        self._by_turn: dict[bytes, list[str]] = {}

    def add(self, account: str, messages: Sequence[Message], names: list[str]) -> None:
        for turn in [*_turns(account, messages)][-1:]:
            self._by_turn[turn] = [*dict.fromkeys([*names, *self._by_turn.pop(turn, [])])]
        if len(self._by_turn) > MAX_REMEMBERED:
            del self._by_turn[next(iter(self._by_turn))]

    def of(self, account: str, messages: Sequence[Message]) -> list[list[str]]:
        """For each of the user's messages."""
        return [self._by_turn.get(turn, []) for turn in _turns(account, messages)]


def _turns(account: str, messages: Sequence[Message]) -> Iterator[bytes]:
    digest = hashlib.sha256(account.encode())
    for message in messages:
        if message.role == "user":  # markers differ from request to request
            digest.update(b"\0" + MARKER.sub("", message.text).encode(errors="replace"))
            yield digest.digest()
