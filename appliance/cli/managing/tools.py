"""appliance tools"""

import base64
import json as jsonlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import quote

from cyclopts import App, Parameter

from appliance.cli.options import Flag, HomeOption, JsonFlag, OwnersUrlOption
from appliance.cli.printing import harmless, print_json, print_table
from appliance.errors import ApplianceError
from appliance.store.home import Home

app = App(name="tools", help="Add, inspect and try the server's tools. Changes apply at once.")

SourceName = Annotated[str, Parameter(help="A name from `appliance tools list`.")]
ToolName = Annotated[str, Parameter(help="A tool's name, from `appliance tools show`.")]
Repeated = Annotated[tuple[str, ...], Parameter(negative=(), consume_multiple=False)]
Call = Callable[..., Any]


@contextmanager
def _admin(home: Path | None, url: str | None) -> Iterator[Call]:
    """With no server running, one is started that loads no model."""
    from appliance.cli.connection import connect, find_server, raise_for_error

    with find_server(Home.open(home), url, start="idle") as server, connect(server) as client:

        def call(method: str, path: str = "", body: object = None, **query: str) -> Any:
            headers = server.proof if method == "POST" else {}
            response = client.request(method, f"/admin/tools{path}", json=body, params=query, headers=headers)
            raise_for_error(response)
            return response.json() if response.content else None

        yield call


def _source_path(name: str) -> str:
    return f"/sources/{quote(name, safe='')}"


def _say(*lines: str) -> None:
    for line in filter(None, lines):
        print(harmless(line), file=sys.stderr)


def _tokens(overview: Any, tools: list[Any]) -> str:
    count = sum(tool["tokens"] for tool in tools)
    return f"{count:,}" if overview["counted_by"] or not count else f"about {count:,}"


def _print_sources(overview: Any, sources: list[Any]) -> None:
    print_table(
        ["Name", "State", "Tools", "Tokens", "Used by", "Runs"],
        [
            [
                *(source["name"], source["state"], len(source["tools"]), _tokens(overview, source["tools"])),
                *(", ".join(["owner", *source["keys"]]), harmless(source["runs"])),
            ]
            for source in sources
        ],
    )
    _say(*(f"{each['name']}: {each['problem']}" for each in sources if each["problem"]), overview["problem"])


@app.default
@app.command(name="list")
def list_sources(*, json: JsonFlag = False, url: OwnersUrlOption = None, home: HomeOption = None) -> None:
    """Show each MCP server and HTTP tool: its state, its cost in tokens, and who may use it."""
    with _admin(home, url) as call:
        overview = call("GET", wait="*")
    if json:
        print_json(overview)
        return
    _print_sources(overview, overview["sources"])
    _say("" if overview["sources"] else "`appliance tools add` adds an MCP server.")


@app.command
def show(
    name: SourceName, /, *, json: JsonFlag = False, url: OwnersUrlOption = None, home: HomeOption = None
) -> None:
    """Show a server's tools, their arguments, and which of them need a yes."""
    with _admin(home, url) as call:
        overview = call("GET", wait=name)
    sources = {source["name"]: source for source in overview["sources"]}
    if not (source := sources.get(name)):
        raise ApplianceError(f"Nothing is named {name!r}. There is: {', '.join(sources) or 'nothing yet'}.")
    if json:
        print_json(source)
        return
    rows = []
    for tool in source["tools"]:
        exempt = f", except {', '.join(tool['always_allowed'])}" if tool["always_allowed"] else ""
        arguments = ", ".join(map(str, tool["parameters"].get("properties") or ()))
        about = " ".join(tool["description"].split()).partition(". ")[0][:80]
        asks = f"yes{exempt}" if tool["asks"] else "no"
        rows.append([tool["name"], _tokens(overview, [tool]), asks, harmless(arguments), harmless(about)])
    print_table(["Tool", "Tokens", "Asks first", "Arguments", "Description"], rows)
    _say(source["problem"] and f"{name}: {source['problem']}")


def _pairs(given: tuple[str, ...], mark: str, form: str) -> dict[str, str]:
    if not all(mark in each for each in given):
        raise ApplianceError(f"Write each as {form}.")
    return {name.strip(): value.strip() for name, _, value in (each.partition(mark) for each in given)}


@app.command
def add(
    *server: str,
    file: Annotated[Path | None, Parameter(allow_leading_hyphen=True)] = None,
    name: str = "",
    env: Repeated = (),
    header: Repeated = (),
    url: OwnersUrlOption = None,
    home: HomeOption = None,
) -> None:
    """Add an MCP server, and start it.

    For example: appliance tools add -- npx -y @modelcontextprotocol/server-filesystem D:/notes

    Parameters
    ----------
    server
        Its address, or its command after `--`.
    file
        The JSON of Claude Desktop, Cursor, VS Code or LM Studio, or - to paste or pipe it.
    name
        What its tools' names begin with.
    env
        NAME=VALUE, for a command. May be repeated.
    header
        "NAME: VALUE", for an address. May be repeated.
    """
    body: dict[str, Any] = {"name": name, "env": _pairs(env, "=", "--env NAME=VALUE")}
    body["headers"] = _pairs(header, ":", '--header "NAME: VALUE"')
    if len(server) == 1 and re.search(r"(?i)\.jsonc?$", server[0]) and os.path.isfile(server[0]) and not file:  # noqa: PTH113
        file, server = Path(server[0]), ()
    if bool(file) == bool(server):
        raise ApplianceError("Give an address, a command after --, or --file with another program's JSON.")
    if file:
        body["file"] = base64.b64encode(_read(file)).decode()
    elif len(server) == 1 and not os.path.isfile(server[0]):  # noqa: PTH113
        body["text"] = server[0]
    else:
        body["command"] = server
    words = [part for word in server for part in (word, *word.split())]
    if any(os.path.exists(word) and not Path(word).is_absolute() for word in words):  # noqa: PTH110
        body["cwd"] = str(Path.cwd())  # the server has another
    with _admin(home, url) as call:
        added = call("POST", "/sources", body)
        _say(*added["notes"], f"Starting {', '.join(added['names'])} ..." if added["names"] else "")
        overview = call("GET", wait=",".join(added["names"]))
    if sources := [source for source in overview["sources"] if source["name"] in added["names"]]:
        _print_sources(overview, sources)
    if failed := [source["name"] for source in sources if source["state"] == "unavailable"]:
        raise ApplianceError(
            f"Added, but not working: {', '.join(failed)}. `appliance tools remove` undoes it."
        )


def _read(file: Path) -> bytes:
    if str(file) == "-":
        end = "Ctrl-Z and Enter" if os.name == "nt" else "Ctrl-D"
        _say(f"Paste the JSON, and then press {end} on a new line." if sys.stdin.isatty() else "")
        return sys.stdin.buffer.read()
    try:
        return file.expanduser().read_bytes()
    except OSError as error:
        raise ApplianceError(f"Cannot read {file}: {error.strerror}.") from error


@app.command
def remove(name: SourceName, /, *, url: OwnersUrlOption = None, home: HomeOption = None) -> None:
    """Stop a server and remove it, with the leave that keys had for it."""
    with _admin(home, url) as call:
        call("DELETE", _source_path(name))
    _say(f"Removed {name}.")


@app.command
def restart(name: SourceName, /, *, url: OwnersUrlOption = None, home: HomeOption = None) -> None:
    """Start or reach an MCP server again."""
    with _admin(home, url) as call:
        call("POST", f"{_source_path(name)}/restart")
        overview = call("GET", wait=name)
    _print_sources(overview, [source for source in overview["sources"] if source["name"] == name])


@app.command
def users(name: SourceName, /, *keys: str, url: OwnersUrlOption = None, home: HomeOption = None) -> None:
    """Set who may use a server's tools.

    Parameters
    ----------
    keys
        All the keys that may. The owner always may, so `owner` alone shuts out the others.
    """
    if not keys:
        raise ApplianceError("Name the keys that may use it, or `owner` for nobody else.")
    with _admin(home, url) as call:
        call("PUT", f"{_source_path(name)}/keys", {"keys": keys})
    _say(f"{name} may be used by: {', '.join(dict.fromkeys(['owner', *keys]))}")


@app.command
def approval(
    tool: ToolName, /, *, off: Flag = False, url: OwnersUrlOption = None, home: HomeOption = None
) -> None:
    """Make each call of a tool need a person's yes.

    Parameters
    ----------
    off
        Let it run unasked, for every key that may use it.
    """
    with _admin(home, url) as call:
        call("PUT", "/approval", {"tool": tool, "asks": not off})
    _say(f"{tool} now {'runs unasked' if off else 'asks first'}.")


@app.command
def web(
    state: Literal["on", "off"], /, *, searxng: str = "", url: OwnersUrlOption = None, home: HomeOption = None
) -> None:
    """Let models search the web and read links, or stop that.

    Parameters
    ----------
    searxng
        The address of your SearXNG, to search with instead of DuckDuckGo.
    """
    with _admin(home, url) as call:
        call("PUT", "/web", {"enabled": state == "on", "search": searxng})
    _say(
        "Web search is on. Words from a chat can now reach the search service."
        if state == "on"
        else "Web search is off."
    )


def _arguments(given: tuple[str, ...], tool: Any) -> dict[str, Any]:
    """NAME=VALUE needs no quotes, which PowerShell would mangle."""
    try:
        if len(given) == 1 and given[0].lstrip().startswith("{"):
            return dict(jsonlib.loads(given[0]))
    except ValueError as error:
        raise ApplianceError(f"The arguments are not JSON: {error}. Try NAME=VALUE.") from error
    arguments: dict[str, Any] = _pairs(given, "=", "NAME=VALUE")
    for name, text in arguments.items():
        shape = (tool["parameters"].get("properties") or {}).get(name) if tool else None
        if '"string"' not in jsonlib.dumps(shape) or text[:1] in ("[", "{"):
            with suppress(ValueError):
                is_text = isinstance(shape, dict) and shape.get("type") == "string"
                arguments[name] = text if is_text else jsonlib.loads(text)
    return arguments


@app.command(name="try")
def try_tool(
    tool: ToolName,
    /,
    *arguments: str,
    yes: Flag = False,
    json: JsonFlag = False,
    url: OwnersUrlOption = None,
    home: HomeOption = None,
) -> None:
    """Call a tool, and show what a model would be told.

    Parameters
    ----------
    arguments
        NAME=VALUE for each, or one JSON object.
    yes
        Allow a call that may change something.
    """
    with _admin(home, url) as call:
        starting = [each["name"] for each in call("GET")["sources"] if tool.startswith(f"{each['name']}_")]
        sources = call("GET", wait=",".join(starting))["sources"]
        listed = next((each for source in sources for each in source["tools"] if each["name"] == tool), None)
        result = call(
            "POST", "/try", {"tool": tool, "arguments": _arguments(arguments, listed), "approve": yes}
        )
    if json:
        print_json(result)
    elif result["ok"]:
        print(harmless(result["message"]))
        _say(*(f"It also returned: {asset['type']} {asset['url']}" for asset in result["output_assets"]))
    if not result["ok"]:
        lacks_yes = result["error_type"] == "PERMISSION_REQUIRED" and not yes
        raise ApplianceError(harmless(result["message"]) + " Add --yes to allow it." * lacks_yes)
