"""Decides which of the server's tools a request may have. `routing` then chooses those that it is shown."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from appliance.chat.conversation import Conversation
from appliance.errors import Forbidden, InvalidRequest, invalid
from appliance.tools.browsing import SEARCH, WebLimits
from appliance.tools.registry import Registry
from appliance.tools.routing.selection import Candidates
from appliance.tools.routing.tool_search import FIND_TOOLS
from appliance.tools.sources.config import WEB
from appliance.tools.tool import Family, ServerTool
from appliance.tools.tool_context import ToolContext


@dataclass(frozen=True, kw_only=True)
class ToolPolicy:
    family: Family | None  # None offers none of the server's tools, but for those in `web`
    asked: bool  # whether the request itself says that it wants them
    assists: bool  # whether it wants whichever its chat calls for
    by_default: bool  # whether its key lets it have the built-in ones without asking
    execute: bool
    granted: Callable[[str], bool]
    wanted: Callable[[ServerTool], bool]
    web: Mapping[str, WebLimits]  # the web tools that it names


async def candidates(
    registry: Registry,
    policy: ToolPolicy,
    conversation: Conversation,
    knows_tools: bool,
    context: ToolContext,
) -> Candidates:
    forced = conversation.tools.forced
    callers = {tool.name for tool in conversation.tools.specs}
    needs_one = conversation.tools.needs_another
    # Several choices would each run the tools, and repeat their effects.
    usable = not policy.execute or conversation.sampling.choices == 1
    named = _named_web_tools(registry, policy, conversation)
    offered = {tool.spec.name: tool for tool in named if conversation.tools.choice != "none"}
    asked, names_built_in = policy.asked or (needs_one and not policy.web), False
    if policy.family and usable and conversation.tools.choice != "none":
        owners = await registry.owners_tools(policy.granted) if policy.execute else []
        if policy.execute and policy.granted(WEB) and (policy.asked or policy.assists or forced):
            owners += [
                tool for tool in registry.web if policy.asked or policy.assists or tool.spec.name == forced
            ]
        families = (None, policy.family, *(["creative-tools"] if policy.family == "creative-agent" else []))
        built_in, runnable = list[ServerTool](), set[str]()
        if knows_tools or needs_one:  # a model that must be taught to call gets only what its owner added
            makes = not asked and policy.by_default and await asyncio.to_thread(context.choice.makes_media)
            if asked or makes or (policy.by_default and policy.assists):
                built_in = registry.built_in
                runnable = await asyncio.to_thread(_runnable, built_in, policy.execute, makes, context)
            names_built_in = makes or any(each.medium == "video" for each in context.media.unread)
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
    may_search = policy.execute and FIND_TOOLS not in {*callers, *offered}
    holds_back = may_search and not asked
    return Candidates(
        [*offered.values()],
        pinned={forced or "", *policy.web},
        on_demand={name for name, tool in offered.items() if holds_back and not tool.source},
        names_those=names_built_in,
        may_search=may_search,
    )


def _runnable(tools: list[ServerTool], execute: bool, makes: bool, context: ToolContext) -> set[str]:
    """`makes` is for tools that came unasked, which must not change when a picture is attached later."""
    able = [tool for tool in tools if execute or not tool.only_here]
    if execute:  # they need a model to run on, and media to work on or a way to get some
        abilities = context.choice.abilities()
        able = [tool for tool in able if all(abilities.intersection(group) for group in tool.needs)]
        if context.media.is_empty and not (
            makes or any(tool.makes and not tool.needs_media for tool in able)
        ):
            able = [tool for tool in able if not tool.needs_media]
    return {tool.spec.name for tool in able}


def _named_web_tools(registry: Registry, policy: ToolPolicy, conversation: Conversation) -> list[ServerTool]:
    """A model that lacked one would answer as if it had used it, so the request is refused."""
    available = {tool.spec.name: tool for tool in registry.web}
    for name, limits in policy.web.items():
        if name not in available:
            setting = "search" if name == SEARCH else "fetch"
            raise invalid(
                limits.param,
                f"{name} is off on this server. Leave it out of the request, or have the owner set"
                f" `{setting}` under [web] in tools.toml.",
            )
        if not (policy.execute and policy.granted(WEB)):
            raise Forbidden(
                f"This request may not use {name}. That takes a key that was granted it, with"
                " `appliance keys grant KEY web`, and a request that lets the server run tools.",
                param=limits.param,
            )
        is_taken = any(spec.name == name for spec in conversation.tools.specs)
        if is_taken or conversation.sampling.choices > 1 or conversation.output.grammar:
            problem = f"{name} cannot be used with a grammar, several choices or another tool of its name."
            raise invalid(limits.param, problem)
    if SEARCH in policy.web and policy.web[SEARCH].opens_pages:
        return registry.web
    return [available[name] for name in policy.web]
