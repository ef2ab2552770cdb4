"""appliance keys"""

import asyncio
import re
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from appliance.access.callers import Caller
from appliance.access.keys import Key, KeyStore
from appliance.access.tool_rules import ToolRules
from appliance.cli.options import Flag, HomeOption, JsonFlag
from appliance.cli.printing import print_json, print_table
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.store.database import Database
from appliance.store.home import Home

app = App(name="keys", help="Create, list and revoke API keys. Changes apply at once.")

KeyName = Annotated[str, Parameter(help="The key's name or id.")]
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


@contextmanager
def _database(home: Path | None) -> Iterator[Database]:
    folder = Home.open(home)
    with closing(Database(folder.database)) as database, database.reserve.borrowed():
        KeyStore(database).ensure_owner(folder)
        yield database


@contextmanager
def _store(home: Path | None) -> Iterator[KeyStore]:
    with _database(home) as database:
        yield KeyStore(database)


def _moment(text: str) -> float:
    if duration := re.fullmatch(r"(\d{1,5})([smhdw])", text):
        return time.time() + int(duration[1]) * _UNITS[duration[2]]
    try:
        moment = datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise ApplianceError(
            f"--expires takes a duration like 30d or a date like 2030-01-31, not {text!r}."
        ) from None
    if moment <= time.time():
        raise ApplianceError(f"--expires {text} is in the past.")
    return moment


@app.command
def add(
    name: str,
    /,
    *,
    expires: str | None = None,
    model: Annotated[list[str] | None, Parameter(negative="")] = None,
    rate_limit: int | None = None,
    address: str | None = None,
    no_built_in_tools: Flag = False,
    home: HomeOption = None,
) -> None:
    """Create a key and print it. It cannot be shown again.

    Parameters
    ----------
    name
        Who or what the key is for.
    expires
        A duration (90m, 12h, 30d) or a date (2030-01-31).
    model
        Allow only this model. Repeat it for several.
    rate_limit
        Requests per minute, instead of the server's limit; 0 for none.
    address
        Treat requests from this IP address that carry no key as this key's.
    no_built_in_tools
        Keep the built-in tools out of its requests, unless one asks for them.
    """

    models = model and Catalogue(Home.open(home)).canonical_ids(model)
    until = _moment(expires) if expires else None
    with _store(home) as store:
        secret = store.add(
            name,
            expires=until,
            models=models,
            rate_limit=rate_limit,
            address=address,
            built_in_tools=not no_built_in_tools,
        )
    print(secret)


def _status(key: Key) -> str:
    if key.revoked or key.expired:
        return "revoked" if key.revoked else "expired"
    return f"until {datetime.fromtimestamp(key.expires):%Y-%m-%d %H:%M}" if key.expires else "active"


@app.command(name="list")
def list_keys(*, json: JsonFlag = False, home: HomeOption = None) -> None:
    """Show each key's name, limits and status."""

    with _store(home) as store:
        keys = store.all()
    if json:
        print_json(keys)
        return
    limits = {None: "default", 0: "none"}
    print_table(
        ["Name", "Id", "Status", "Per minute", "Models", "Tools", "Address", "Built-in tools"],
        [
            [
                k.name,
                k.id,
                _status(k),
                limits.get(k.rate_limit, k.rate_limit),
                ", ".join(k.models or ["all"]),
                "all" if k.owner else "none (guest)" if k.guest else ", ".join(k.tools),
                k.address,
                "on" if k.built_in_tools else "off",
            ]
            for k in keys
        ],
    )


@app.command
def grant(name: KeyName, /, *tools: str, home: HomeOption = None) -> None:
    """Let a key use tools from tools.toml.

    Parameters
    ----------
    tools
        Names of [mcp.NAME] or [http.NAME] tables.
    """
    from appliance.tools.sources.config import load_tool_config

    known = load_tool_config(Home.open(home)).sources
    if not tools or not set(tools) <= set(known):
        raise ApplianceError(f"Name what to grant. tools.toml has: {', '.join(known) or 'nothing yet'}.")
    with _store(home) as store:
        print(f"{name} may use: {', '.join(store.change_tools(name, grant=tools))}", file=sys.stderr)


@app.command
def deny(name: KeyName, /, *tools: str, home: HomeOption = None) -> None:
    """Take tools away from a key.

    Parameters
    ----------
    tools
        Names that it was granted.
    """
    with _store(home) as store:
        granted = store.named(name).tools
        if not tools or not set(tools) <= set(granted):
            raise ApplianceError(
                f"Name what to take away. {name} was granted: {', '.join(granted) or 'nothing'}."
            )
        print(
            f"{name} may use: {', '.join(store.change_tools(name, deny=tools)) or 'nothing'}", file=sys.stderr
        )


@app.command
def allow(name: KeyName, /, *tools: str, home: HomeOption = None) -> None:
    """Let a key run tools that may change something, with nobody asked each time.

    Parameters
    ----------
    tools
        Names as the model sees them: NAME of [http.NAME], or NAME_TOOL of [mcp.NAME].
    """

    from appliance.tools.registry import sources_by_tool
    from appliance.tools.sources.config import load_tool_config

    with _store(home) as store:
        caller = Caller(store.named(name))
    known = asyncio.run(sources_by_tool(load_tool_config(Home.open(home)), caller.may_run))
    if not tools or not set(tools) <= known.keys():
        listed = ", ".join(known) or "none yet; see `appliance keys grant`"
        raise ApplianceError(f"Name what to allow. Of the tools that {name} has, these ask first: {listed}.")
    with _database(home) as database:
        standing = ToolRules(database)
        for tool in tools:
            standing.add(caller.account, known[tool], tool)
        print(f"{name} runs unasked: {', '.join(standing.tools_of(caller.account))}", file=sys.stderr)


@app.command
def disallow(name: KeyName, /, *tools: str, home: HomeOption = None) -> None:
    """Remove standing rules, so that each call needs a person's yes again.

    Parameters
    ----------
    tools
        Names that it was allowed.
    """

    with _database(home) as database:
        account, standing = Caller(KeyStore(database).named(name)).account, ToolRules(database)
        allowed = standing.tools_of(account)
        if not tools or not set(tools) <= set(allowed):
            raise ApplianceError(
                f"Name what to disallow. {name} runs unasked: {', '.join(allowed) or 'nothing'}."
            )
        for tool in tools:
            standing.remove(account, tool)
        print(f"{name} runs unasked: {', '.join(standing.tools_of(account)) or 'nothing'}", file=sys.stderr)


@app.command
def rules(*, json: JsonFlag = False, home: HomeOption = None) -> None:
    """Show the standing rules: the tools that each key runs with nobody asked."""

    with _database(home) as database:
        keys, standing = [key for key in KeyStore(database).all() if not key.revoked], ToolRules(database)
        rows = [[key.name, tool] for key in keys for tool in standing.tools_of(Caller(key).account)]
    if json:
        print_json([{"key": key, "tool": tool} for key, tool in rows])
    else:
        print_table(["Key", "Runs unasked"], rows)


@app.command
def built_in_tools(name: KeyName, /, *, off: Flag = False, home: HomeOption = None) -> None:
    """Let the server add its built-in tools to a key's requests.

    Parameters
    ----------
    off
        Keep them out, unless a request asks for them.
    """
    with _store(home) as store:
        store.set_built_in_tools(name, not off)
    print(f"The built-in tools are {'off' if off else 'on'} for {name}.", file=sys.stderr)


@app.command
def budget(
    name: KeyName, /, *, tokens: int | None = None, units: int | None = None, home: HomeOption = None
) -> None:
    """Set what a key may use in a day. Whatever is left out has no limit.

    Parameters
    ----------
    tokens
        Prompt and reply tokens together.
    units
        Capacity units, which tools that make media cost.
    """
    with _store(home) as store:
        store.set_budget(name, tokens, units)
    amounts = ("any number of" if amount is None else f"{amount:,}" for amount in (tokens, units))
    print("{} may use {} tokens and {} units a day.".format(name, *amounts), file=sys.stderr)


@app.command
def private(name: KeyName, /, *, off: Flag = False, home: HomeOption = None) -> None:
    """Keep a key's cached prompts off the disk, and its turns out of the records.

    Parameters
    ----------
    off
        Keep them on disk again.
    """
    with _store(home) as store:
        store.set_private_cache(name, not off)
    print(f"From now on, the prompts of {name} are {'kept on disk' if off else 'private'}.", file=sys.stderr)


@app.command
def revoke(name: KeyName, /, *, home: HomeOption = None) -> None:
    """Stop a key and its tokens, and delete all that it has stored. The owner's key is only replaced."""
    from appliance.cli.connection import running_url
    from appliance.service.deletion.stored_copies import delete_keys

    with _store(home) as store:
        key = store.revoke(name)
        store.ensure_owner(folder := Home.open(home))
    if not running_url(folder):  # a server sees to it by itself, once the key's work has stopped
        delete_keys(folder, [key])
    print(f"Revoked {key.name}." + (" Its file now holds a new key." if key.owner else ""), file=sys.stderr)
