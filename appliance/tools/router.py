"""Chooses which of the server's tools a conversation is offered."""

import asyncio
import json
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import Conversation, ToolSpec
from appliance.errors import InvalidRequest
from appliance.tools.registry import Registry
from appliance.tools.tool import Family, ServerTool
from appliance.tools.tool_context import ToolContext

CONTEXT_SHARE = 4  # schemas may take a quarter of it
_STEM = 5


@dataclass(frozen=True)
class ToolPolicy:
    family: Family | None  # None offers none of the server's tools
    asked: bool  # whether the request itself says that it wants them
    by_default: bool  # whether its key lets it have the built-in ones without asking
    execute: bool
    granted: Callable[[str], bool]
    wanted: Callable[[ServerTool], bool]


async def candidates(
    registry: Registry,
    policy: ToolPolicy,
    conversation: Conversation,
    knows_tools: bool,
    context: ToolContext,
) -> list[ServerTool]:
    """The server's tools that this request may have."""
    forced = conversation.tools.forced
    callers = {tool.name for tool in conversation.tools.specs}
    needs_one = conversation.tools.needs_another
    # Several choices would each run the tools, and repeat their effects.
    usable = not policy.execute or conversation.sampling.choices == 1
    offered: dict[str, ServerTool] = {}
    if policy.family and usable and conversation.tools.choice != "none":
        owners = await registry.owners_tools(policy.granted) if policy.execute else []
        families = (None, policy.family, *(["creative-tools"] if policy.family == "creative-agent" else []))
        built_in, runnable = list[ServerTool](), set[str]()
        if knows_tools or needs_one:  # a model that must be taught to call gets only what its owner added
            built_in, runnable = await asyncio.to_thread(_built_in, registry, policy, needs_one, context)
        for tool in filter(policy.wanted, (*built_in, *owners)):
            name = tool.spec.name
            breaks_schema = tool.answers == "always" and conversation.output.schema is not None
            suits = tool.family in families and not breaks_schema and (knows_tools or not forced)
            suits = suits and (bool(tool.source) or name in runnable)
            if name not in callers and (suits or name == forced):
                offered.setdefault(name, tool)
    if needs_one and not (forced in offered if forced else offered):
        which = f"names {forced!r:.140}, which is not" if forced else "is required, but no tool is"
        hint = "" if usable else " The server runs its own tools only when n is 1."
        raise InvalidRequest(f"tool_choice {which} on offer to this request.{hint}", param="tool_choice")
    return list(offered.values())


def _built_in(
    registry: Registry, policy: ToolPolicy, needs_one: bool, context: ToolContext
) -> tuple[list[ServerTool], set[str]]:
    """The built-in tools, if the request is to have them, and the names of those that can run."""
    asked = policy.asked or needs_one
    if not (asked or (policy.by_default and context.choice.makes_media())):
        return [], set()
    able = [tool for tool in registry.built_in if policy.execute or not tool.only_here]
    if policy.execute:  # they need a model to run on, and media to work on or a way to get some
        abilities = context.choice.abilities()
        able = [tool for tool in able if all(abilities.intersection(group) for group in tool.needs)]
        # Unasked, they must not change when a picture is attached later.
        if asked and context.media.is_empty and not any(tool.makes and not tool.needs_media for tool in able):
            able = [tool for tool in able if not tool.needs_media]
    return registry.built_in, {tool.spec.name for tool in able}


def fitting(tools: list[ServerTool], conversation: Conversation, model: ChatModel) -> list[ServerTool]:
    """As many as fit, in their order. Tools open the prompt, so no later message may change the choice."""

    def size(spec: ToolSpec) -> int:
        return model.count_tokens(json.dumps(spec.as_json(), ensure_ascii=False))

    room = model.engine.context_size // CONTEXT_SHARE - sum(map(size, conversation.tools.specs))
    ranked = _by_relevance([tool.spec for tool in tools], conversation)
    kept = set()
    for spec in ranked:
        if (cost := size(spec)) <= room:
            kept.add(spec.name)
            room -= cost
    if conversation.tools.choice == "required" and not (
        conversation.tools.specs or conversation.tools.forced
    ):
        kept = kept or {ranked[0].name}
    kept |= {call.name for message in conversation.messages for call in message.calls}
    return [tool for tool in tools if tool.spec.name in kept or tool.spec.name == conversation.tools.forced]


def _stems(text: str) -> set[str]:
    words = re.findall(r"[^\W_]{3,}", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    return {word.removesuffix("s")[:_STEM] for word in words}


def _by_relevance(specs: list[ToolSpec], conversation: Conversation) -> list[ToolSpec]:
    """By the words shared with the user's first message: rare words and names count most."""
    first = next((message.text for message in conversation.messages if message.role == "user"), "")
    asked = _stems(first[-20_000:])
    words = {
        spec.name: _stems(f"{spec.name} {spec.description} {json.dumps(spec.parameters)}") for spec in specs
    }
    spread = Counter(word for stems in words.values() for word in stems)

    def score(spec: ToolSpec) -> float:
        name = _stems(spec.name)
        return math.fsum(  # exact, so the order of a set cannot tip a tie
            math.log((len(specs) + 1) / spread[word]) * (3 if word in name else 1)
            for word in asked & words[spec.name]
        )

    return sorted(specs, key=score, reverse=True)
