"""What the owner does with their tools: add, remove, inspect, try, and say who may use them."""

import asyncio
import itertools
import json
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, field

from appliance.access.callers import Caller
from appliance.access.keys import Key, KeyStore
from appliance.access.tool_rules import ToolRules
from appliance.chat.conversation import Message, ToolCall
from appliance.engine.loading.loaded import LoadedModel
from appliance.errors import ApplianceError, Conflict, Forbidden, InvalidRequest, NotFound, Unavailable
from appliance.media.session import MediaState
from appliance.service.models.model_service import ModelService
from appliance.service.replying.tool_contexts import ToolContexts
from appliance.store.home import Home
from appliance.store.text_files import decode_text
from appliance.tools.browsing import Browsing
from appliance.tools.dispatch import dispatch
from appliance.tools.leave import Answer, Leave
from appliance.tools.registry import Registry, Source
from appliance.tools.sources.config import DUCKDUCKGO, NAME, WEB, McpConfig, load_tool_config
from appliance.tools.sources.editing import Document, edit_tools, put
from appliance.tools.sources.importing import Found, checked, read_servers, suggested_name
from appliance.tools.tool import ServerTool

REREAD_SECONDS = 2
_BYTES_A_TOKEN = 4  # of a schema, while no model is loaded to count them


class ToolRow(Struct):
    name: str
    description: str
    parameters: dict[str, Any]
    tokens: int
    asks: bool  # it needs a person's yes
    always_allowed: list[str]  # the keys that have a standing rule for it


class SourceRow(Struct):
    name: str
    kind: str
    runs: str  # its command or address, without secrets
    state: str
    problem: str
    keys: list[str]  # that may use it, besides the owner's
    tools: list[ToolRow]


class Overview(Struct):
    sources: list[SourceRow]
    counted_by: str | None  # the model whose tokens these are; with null they are estimates
    keys: list[str]  # that could be given a source
    problem: str  # with tools.toml, whose last good state is in use


class NewServer(Struct, kw_only=True):
    """One of `text`, `file` and `command`. What follows those is for a single server."""

    text: str = ""  # an address, a command line, or another program's JSON
    file: bytes = b""  # of such JSON
    command: list[str] = field(default_factory=list)
    name: Annotated[str, Meta(pattern=rf"^({NAME})?\Z")] = ""
    env: dict[str, str] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    cwd: str = ""


class Added(Struct):
    names: list[str]
    notes: list[str]  # on what was left out


class ToolAdmin:
    def __init__(
        self,
        home: Home,
        registry: Registry,
        keys: KeyStore,
        rules: ToolRules,
        models: ModelService,
        contexts: ToolContexts,
    ) -> None:
        self._home, self._registry, self._keys, self._rules = home, registry, keys, rules
        self._models, self._contexts = models, contexts
        self._changing = asyncio.Lock()

    async def reread(self) -> None:
        """Takes up an edited tools.toml. One with a mistake changes nothing."""
        async with self._changing:
            await self._apply()

    async def _apply(self) -> None:
        try:
            await self._registry.apply(await asyncio.to_thread(load_tool_config, self._home))
        except ApplianceError as error:
            raise Conflict(str(error)) from error

    async def _edit(self, change: Callable[[Document], None]) -> None:
        await asyncio.to_thread(edit_tools, self._home, change)
        await self._apply()

    def _source(self, name: str) -> Source:
        sources = {source.name: source for source in self._registry.overview()}
        if name not in sources:
            raise NotFound(f"Nothing is named {name!r:.80}. There is: {', '.join(sources) or 'nothing yet'}.")
        return sources[name]

    async def _tool(self, name: str) -> tuple[Source, str, ServerTool]:
        """With its source, and the name that it has there."""
        await self._registry.settled(lambda source: name.startswith(f"{source}_"))
        for source in self._registry.overview():
            for own_name, tool in source.tools.items():
                if tool.spec.name == name:
                    return source, own_name, tool
        raise NotFound(f"There is no tool named {name!r:.140}. `appliance tools show NAME` lists a server's.")

    async def overview(self, wait_for: Callable[[str], bool]) -> Overview:
        problem = ""
        try:
            await self.reread()
        except Conflict as error:
            problem = str(error)
        await self._registry.settled(wait_for)
        default = self._models.pool.residents.get(self._models.latest.default_id)
        describe = partial(self._described, self._registry.overview(), problem)
        try:  # with no lease, since looking must not keep a model loaded
            return await asyncio.to_thread(describe, default.loaded if default else None)
        except Unavailable:
            return await asyncio.to_thread(describe, None)

    def _described(self, sources: list[Source], problem: str, model: LoadedModel | None) -> Overview:
        keys = [key for key in self._keys.all() if not (key.revoked or key.guest)]
        allowed = {key.name: self._rules.tools_of(Caller(key).account) for key in keys}

        def row(tool: ServerTool) -> ToolRow:
            spec, written = tool.spec, json.dumps(tool.spec.as_json(), ensure_ascii=False)
            tokens = (
                len(model.engine.vocabulary.tokenize(written))
                if model
                else len(written.encode()) // _BYTES_A_TOKEN
            )
            unasked = [name for name, tools in allowed.items() if spec.name in tools]
            return ToolRow(spec.name, spec.description, spec.parameters, tokens, tool.destructive, unasked)

        rows = [
            SourceRow(
                *(source.name, source.kind, source.runs, source.state, source.problem),
                [key.name for key in keys if source.name in key.tools],
                [*map(row, source.tools.values())],
            )
            for source in sources
        ]
        return Overview(
            rows, model.entry.id if model else None, [key.name for key in keys if not key.owner], problem
        )

    async def add(self, new: NewServer, may_run_programs: bool) -> Added:
        servers, notes = await asyncio.to_thread(_servers_in, new)
        if not may_run_programs and any(server.command for server in servers.values()):
            raise Forbidden(
                "A command runs a program on the server's PC, so it can be added only there, "
                "by `appliance tools add` or the app, without --url."
            )
        async with self._changing:
            await self._apply()
            present, fresh = self._registry.config.mcp, {}
            taken = {source.name for source in self._registry.overview()}
            for given, server in servers.items():
                if twin := next((name for name, other in present.items() if other.starts_as(server)), None):
                    notes.append(f"{given or 'That server'} is already there, as {twin}.")
                elif given in taken:
                    raise Conflict(f"There already is a different {given}. Remove it, or use another name.")
                else:
                    names = (suggested_name(server) + f"-{n}" * (n > 1) for n in itertools.count(1))
                    fresh[given or next(name for name in names if name not in taken)] = server

            def change(document: Document) -> None:
                for name, server in fresh.items():
                    put(document, ["mcp", name], msgspec.to_builtins(server))

            for name in fresh:  # one of this name may have been deleted from the file by hand
                await asyncio.to_thread(self._forget, name)
            if fresh:
                await self._edit(change)
        return Added([*fresh], notes)

    async def remove(self, name: str) -> None:
        async with self._changing:
            await self._apply()
            kind = self._source(name).kind
            await self._edit(lambda document: (document if kind == WEB else document[kind]).pop(name))
            await asyncio.to_thread(self._forget, name)

    async def switch_web(self, enabled: bool, service: str) -> None:
        """Searching and reading links, together. With no `service`, one that was chosen before stays."""
        async with self._changing:
            await self._apply()
            web = self._registry.config.web
            if WEB in self._registry.sources:
                if enabled:
                    raise Conflict(f"One of your own tools is named {WEB}. Remove it first.")
                return
            search = (service or web.search or DUCKDUCKGO) if enabled else ""

            def change(document: Document) -> None:
                put(document, [WEB, "search"], search)
                put(document, [WEB, "fetch"], enabled)

            await self._edit(change)
            if enabled != web.is_on:
                await asyncio.to_thread(self._forget, WEB)

    def _forget(self, source: str) -> None:
        """So that another of the same name inherits no leave."""
        self._grant(source, [])
        self._rules.forget(source)

    async def restart(self, name: str) -> None:
        async with self._changing:
            await self._registry.restart(self._source(name).name)

    async def grant(self, source: str, key_names: list[str]) -> None:
        """To these keys, and to no others but the owner's."""
        await self.reread()
        keys = [await asyncio.to_thread(self._keys.named, name) for name in key_names]
        await asyncio.to_thread(self._grant, self._source(source).name, keys)

    def _grant(self, source: str, keys: list[Key]) -> None:
        for key in sorted(keys, key=lambda key: not key.guest):  # a guest's is refused before any change
            if not key.owner:
                self._keys.change_tools(key.id, grant=[source])
        for key in self._keys.all():
            if source in key.tools and key.id not in {kept.id for kept in keys}:
                self._keys.change_tools(key.id, deny=[source])

    async def set_asks(self, name: str, asks: bool) -> None:
        """Whether each call needs a person's yes. That ends the standing rules for it."""
        source, own_name, _ = await self._tool(name)
        if source.kind == WEB:
            raise InvalidRequest("The web's tools never ask. They can be turned off, or kept from a key.")
        place = [source.kind, source.name, *(["tools", own_name] if source.kind == "mcp" else [])]
        async with self._changing:
            await self._apply()
            self._source(source.name)
            await self._edit(lambda document: put(document, [*place, "destructive"], asks))
        if asks:
            await asyncio.to_thread(self._rules.forget, source.name, name)

    async def try_tool(
        self, caller: Caller, media: MediaState, name: str, arguments: dict[str, Any], approve: bool
    ) -> dict[str, Any]:
        """Runs it as a chat would, with no model. `approve` is the owner's yes to this call."""
        *_, tool = await self._tool(name)
        call = ToolCall(f"call_{secrets.token_hex(12)}", name, json.dumps(arguments))
        leave = Leave(self._rules, caller, Answer(call, approve=True) if approve else None)
        entry = await self._models.look_up(lambda catalogue: catalogue.find(None))
        typed = Message("user", " ".join(map(str, arguments.values())))  # so its links may be opened
        browsing = Browsing(messages=[typed])
        async with self._contexts.for_job(caller, entry, media, name=name) as context:
            return (await dispatch(tool, call, replace(context, leave=leave, browsing=browsing))).record


def _servers_in(new: NewServer) -> tuple[dict[str, McpConfig], list[str]]:
    if sum(map(bool, (new.text, new.file, new.command))) > 1:
        raise InvalidRequest("Give only one of text, file and command.")
    try:
        text = decode_text(new.file or new.text.encode(), "The file")
    except ApplianceError as error:
        raise InvalidRequest(str(error)) from error
    found = Found({"": {"command": new.command}}) if new.command else read_servers(text, bool(new.file))
    if len(found.servers) > 1 and (new.name or new.env or new.headers or new.cwd):
        raise InvalidRequest("That holds several servers, so it takes no name, variables or headers.")
    servers = {}
    for name, fields in found.servers.items():
        if (new.headers and not fields.get("url")) or (new.env and fields.get("url")):
            raise InvalidRequest("Variables are for a command, and headers for an address.")
        more = {"env": fields.get("env", {}) | new.env, "headers": fields.get("headers", {}) | new.headers}
        servers[new.name or name] = checked(fields | more | ({"cwd": new.cwd} if new.cwd else {}))
    return servers, found.notes
