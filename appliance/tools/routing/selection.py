"""Chooses the tools that open a prompt.

A change there means reading the whole chat again. So the choice is worked out from the first message on,
as it was on earlier turns, and is made afresh only at a message that needs a tool that it lacks.
"""

import functools
import json
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from appliance.chat.conversation import MARKER, Message, ToolOptions, ToolSpec
from appliance.tools.routing.cues import called_for
from appliance.tools.routing.relevance import Relevance
from appliance.tools.routing.tool_search import finder, found_in
from appliance.tools.tool import ServerTool

CONTEXT_SHARE = 3  # schemas may take a third of it
_NEEDED = 4  # of a message's matches, so many must be listed if they are clear and close
_LIKELY = 12  # and so many of its matches come before what earlier messages needed


@dataclass(frozen=True)
class Candidates:
    """The server's tools that a request may have."""

    tools: list[ServerTool]
    pinned: Collection[str] = ()  # the request names these, so they are listed whatever they cost
    on_demand: Collection[str] = ()  # listed only once the chat calls for them
    names_those: bool = False  # the model is told of them even so
    may_search: bool = True


@dataclass(frozen=True)
class Selection:
    listed: list[ServerTool]
    crowded_out: list[ServerTool]
    searchable: list[ServerTool]


def select(
    candidates: Candidates,
    messages: Sequence[Message],
    own: ToolOptions,
    context: int,
    count_tokens: Callable[[str], int],
    finds: Sequence[Sequence[str]] = (),
) -> Selection:
    """`finds` are what the model searched out after each of the user's messages."""

    def cost(spec: ToolSpec) -> int:
        return count_tokens(json.dumps(spec.as_json(), ensure_ascii=False))

    tools = {tool.spec.name: tool for tool in candidates.tools}
    size = functools.cache(lambda name: cost(tools[name].spec))
    pinned = [name for name in tools if name in candidates.pinned]
    steps = [(text, [n for n in needs if n in tools]) for text, needs in _steps(messages, finds)]
    usual = [name for name in tools if name not in candidates.on_demand]
    wanted = {*usual, *(name for _, needs in steps for name in needs)}
    room, kept = context // CONTEXT_SHARE - sum(map(cost, own.specs if wanted else ())), wanted
    if sum(map(size, wanted)) > room:
        room -= sum(map(size, pinned))
        if candidates.may_search:
            room -= cost(finder(candidates.tools, lambda _names: None).spec)
        rest = [tools[name] for name in usual if name not in pinned]
        kept = {*pinned, *_fitting(rest, steps, size, room)}
        if own.choice == "required" and not (own.specs or kept):
            kept = {min(wanted, key=size)}
    unlisted = [tool for name, tool in tools.items() if name not in kept]
    crowded_out = [tool for tool in unlisted if tool.spec.name in wanted]
    searches = candidates.may_search and (crowded_out or candidates.names_those)
    return Selection(
        [t for name, t in tools.items() if name in kept], crowded_out, unlisted if searches else []
    )


def _steps(messages: Sequence[Message], finds: Sequence[Sequence[str]]) -> Iterator[tuple[str, list[str]]]:
    """Each of the user's messages, with the tools that it calls for and that were used just before it."""
    legible, used, later = found_in(messages), list[str](), iter(finds)
    remembered: Sequence[str] = ()
    for message in messages:
        used += [call.name for call in message.calls if call.name not in legible]
        if message.role == "user":
            used += [name for name in remembered if name not in legible]
            yield MARKER.sub(" ", message.text), [*used, *called_for(message.text)]
            used, remembered = [], next(later, ())
    yield "", used


def _fitting(
    usual: list[ServerTool], steps: list[tuple[str, list[str]]], size: Callable[[str], int], room: int
) -> list[str]:
    relevance, owners = Relevance([t.spec for t in usual]), {t.spec.name for t in usual if t.source}
    kept: list[str] = []
    for index, (text, needs) in enumerate(steps):
        scores = relevance.ranked(text)
        best = max(scores.values(), default=0)
        clear = [name for name in [*scores][:_NEEDED] if relevance.is_clear(best) and scores[name] > best / 2]
        if index and all(name in kept or size(name) > room for name in (*needs, *clear)):
            continue
        # Further down, a tool's chance falls with its place, and two small ones are better than a large one.
        costs = {name: place * size(name) for place, name in enumerate(scores)}
        names = (tool.spec.name for tool in usual)
        ranked = sorted(names, key=lambda name: (name not in owners, costs.get(name, math.inf)))
        likely = [name for name in ranked[:_LIKELY] if name in scores]
        order = [*(name for name in clear if name in owners), *needs, *clear, *likely, *kept, *ranked]
        kept, left = [], room
        for name in dict.fromkeys(order):
            if size(name) <= left:
                kept.append(name)
                left -= size(name)
    return kept
