"""The Tools tab."""

import asyncio
import base64
import json
from textwrap import shorten
from typing import Any, ClassVar

from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import DataTable, Input, Static, TextArea

from tui.client import ApiError, Client, Json
from tui.widgets.dialogs import Checklist, Choice, Field, Form, Page
from tui.widgets.pane import Pane, Table, attempted
from tui.widgets.paths import paths_in
from tui.widgets.text import cell, plain
from tui.wire import AddedServers, Status, Tool, ToolOverview, ToolResult, ToolSource

ROUTE = "/admin/tools"
_MAX_RESULT = 20_000
_MAX_ABOUT = 140
_WELCOME = (
    "Press A to add an MCP server: by its command or address, or from the JSON of "
    "Claude Desktop, Cursor, VS Code or LM Studio. W turns web search on."
)
_STYLES = {"ready": "green", "starting": "yellow", "unavailable": "red"}


def _given(text: str) -> Json:
    """What was typed, or the JSON file that it names."""
    if "\n" not in text and text.lower().rstrip("\"'").endswith((".json", ".jsonc")):
        try:
            paths = paths_in(text)
            if len(paths) == 1:
                return {"file": base64.b64encode(paths[0].read_bytes()).decode()}
        except OSError as error:
            if " " not in text or text.startswith(("'", '"')):  # otherwise it may be a command
                raise ApiError(f"Cannot read {text}: {error.strerror}.") from error
    return {"text": text}


def _blank(schema: Any) -> object:
    kind = schema.get("type") if isinstance(schema, dict) else None
    blanks = {"number": 0, "integer": 0, "boolean": False, "array": [], "object": {}}
    return blanks.get(str(kind), "")


class ToolsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("a", "add", "Add", id="tools.add"),
        Binding("x,delete", "remove", "Remove", id="tools.remove"),
        Binding("u", "users", "Users", id="tools.users"),
        Binding("t", "try", "Try", id="tools.try"),
        Binding("y", "approval", "Asks", id="tools.approval"),
        Binding("w", "web", "Web", id="tools.web"),
        Binding("r", "restart", "Restart", show=False, id="tools.restart"),
    ]

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="tools-pane")
        self._sources = Table(
            ("Name", 18), ("State", 11), ("Tools", 5), ("Tokens", 8), ("Used by", 24), id="sources"
        )
        self._tools = Table(("Tool", 40), ("Tokens", 8), ("Asks first", 22), id="tools-table")
        self._details = Static(classes="details")
        self._overview = ToolOverview([], None, [], "")
        self._loading = asyncio.Lock()

    def compose(self) -> ComposeResult:
        yield from (self._sources, self._tools, self._details)

    def opened(self) -> None:
        self._sources.focus()
        self.attempt(self._reload())

    def show_status(self, status: Status, visible: bool) -> None:
        if visible and not self._loading.locked():
            self.attempt(self._reload())

    @property
    def _source(self) -> ToolSource | None:
        return next((each for each in self._overview.sources if each.name == self._sources.selected), None)

    @property
    def _tool(self) -> Tool | None:
        tools = self._source.tools if self._source else []
        return next((tool for tool in tools if tool.name == self._tools.selected), None)

    def _tokens(self, tools: list[Tool]) -> str:
        count = sum(tool.tokens for tool in tools)
        return f"{count:,}" if self._overview.counted_by or not count else f"~{count:,}"

    async def _reload(self) -> None:
        async with self._loading:
            self._overview = await self.client.get(ROUTE, ToolOverview)
        self._sources.show(
            {
                each.name: [
                    *(cell(each.name), cell(each.state, _STYLES.get(each.state, ""))),
                    *map(cell, (len(each.tools), self._tokens(each.tools), ", ".join(["owner", *each.keys]))),
                ]
                for each in self._overview.sources
            }
        )
        self._show_selected()

    @on(DataTable.RowHighlighted)
    def _show_selected(self) -> None:
        def asks(tool: Tool) -> str:
            exempt = f", except {', '.join(tool.always_allowed)}" if tool.always_allowed else ""
            return f"yes{exempt}" if tool.asks else "no"

        source = self._source
        tools = source.tools if source else []
        self._tools.show({t.name: [*map(cell, (t.name, self._tokens([t]), asks(t)))] for t in tools})
        lines = [source.runs, source.problem and f"{source.name}: {source.problem}"] if source else [_WELCOME]
        about = shorten(self._tool.description, _MAX_ABOUT, placeholder=" …") if self._tool else ""
        self._details.update(plain("\n".join(filter(None, [self._overview.problem, *lines, about]))))

    async def _change(self, method: str, path: str, body: object = None) -> None:
        await self.client.call(method, f"{ROUTE}/{path}", body)
        await self._reload()

    @attempted
    async def action_add(self) -> None:
        values, problem = {"server": "", "name": "", "header": ""}, ""
        while True:
            fields: dict[str, Field] = {
                "A command, an address, pasted JSON, or a JSON file's path": TextArea(
                    values["server"], id="server", compact=True, highlight_cursor_line=False
                ),
                "Its name: empty for the usual one": Input(values["name"], id="name", compact=True),
                "A token, if an address needs one": Input(
                    values["header"], password=True, id="header", compact=True
                ),
            }
            form = Form(
                "Add an MCP server",
                "Add",
                fields,
                problem or "A command runs on the PC, as you. Ctrl+S adds it.",
            )
            if not (typed := await self.app.push_screen_wait(form)):
                return
            values = typed
            token = values["header"].removeprefix("Bearer ")
            more = {"name": values["name"], "headers": {"Authorization": f"Bearer {token}"} if token else {}}
            try:
                body = await asyncio.to_thread(_given, values["server"]) | more
                added = await self.client.post(f"{ROUTE}/sources", AddedServers, body)
                break
            except ApiError as error:  # the form comes back, so that nothing has to be typed again
                problem = str(error)
        await self._reload()
        self._sources.select(next(iter(added.names), None))
        if added.notes:
            await self.app.push_screen_wait(Page("Left out", Static(plain("\n\n".join(added.notes)))))

    @attempted
    async def action_remove(self) -> None:
        if source := self._source:
            question = Choice(
                f"Remove {source.name}?", "Its settings and every key's leave go too.", remove="Remove"
            )
            if await self.app.push_screen_wait(question):
                await self._change("DELETE", f"sources/{source.name}")

    @attempted
    async def action_restart(self) -> None:
        if source := self._source:
            await self._change("POST", f"sources/{source.name}/restart")

    @attempted
    async def action_users(self) -> None:
        if not self._overview.keys:
            self.tell("There are no other keys that can use tools. F5 makes one.")
        elif source := self._source:
            keys = {name: name in source.keys for name in self._overview.keys}
            dialog = Checklist(
                f"Who may use {source.name}?", "The owner always may. Space ticks a key.", keys
            )
            if (chosen := await self.app.push_screen_wait(dialog)) is not None:
                await self._change("PUT", f"sources/{source.name}/keys", {"keys": chosen})

    @attempted
    async def action_approval(self) -> None:
        if tool := self._tool:
            question = Choice(
                f"Should {tool.name} ask first?",
                "If it asks, each call needs a person's yes, and every earlier Always is forgotten. "
                "If not, a model can run it whenever it likes, for every key that may use it.",
                ask="Ask first",
                run="Run unasked",
            )
            if choice := await self.app.push_screen_wait(question):
                await self._change("PUT", "approval", {"tool": tool.name, "asks": choice == "ask"})

    @attempted
    async def action_web(self) -> None:
        if any(source.kind == "web" for source in self._overview.sources):
            question = Choice("Web search is on", "Models can search the web and read links.", off="Turn off")
            if await self.app.push_screen_wait(question):
                await self._change("PUT", "web", {"enabled": False})
            return
        fields: dict[str, Field] = {
            "Your SearXNG's address: empty for DuckDuckGo": Input(id="search", compact=True)
        }
        remark = "Models can then search and read links, so words from a chat can leave this PC."
        if values := await self.app.push_screen_wait(Form("Web search is off", "Turn on", fields, remark)):
            await self._change("PUT", "web", {"enabled": True} | values)

    @attempted
    async def action_try(self) -> None:
        if not (tool := self._tool):
            return
        known = tool.parameters.get("properties") or {}
        needed = {name: _blank(known.get(name)) for name in tool.parameters.get("required") or ()}
        text = json.dumps(needed, ensure_ascii=False)
        note = "Ctrl+S really runs it" + (", and it may change something." if tool.asks else ".")
        while True:
            label = f"Arguments, as JSON: {', '.join(known) or 'it has none'}"[:200]
            field = TextArea(text, id="arguments", compact=True, highlight_cursor_line=False)
            if not (
                values := await self.app.push_screen_wait(
                    Form(f"Try {tool.name}", "Run", {label: field}, note)
                )
            ):
                return
            try:
                arguments = json.loads((text := values["arguments"]) or "{}")
                break
            except ValueError as error:
                note = f"That is not JSON: {error}. In a path, write each backslash twice."
        body = {"tool": tool.name, "arguments": arguments, "approve": tool.asks}
        result = await self.client.post(f"{ROUTE}/try", ToolResult, body)
        said = [
            result.message[:_MAX_RESULT],
            *(f"It also returned: {each.type}" for each in result.output_assets),
        ]
        title = f"{tool.name} {'answered' if result.ok else 'failed'}"
        await self.app.push_screen_wait(Page(title, Static(plain("\n".join(said)))))
