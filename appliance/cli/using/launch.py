"""appliance launch"""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import tomlkit
from cyclopts import Parameter
from msgspec.structs import replace

from appliance.access.callers import ENVIRONMENT_KEY
from appliance.cli.options import HomeOption, ModelOption, OwnersUrlOption
from appliance.cli.using.connect import ask_for_setup, warn
from appliance.errors import ApplianceError
from appliance.store.home import Home, write_private
from appliance.store.text_files import decode_text
from appliance.store.toml_file import overlay
from appliance.system.commands import command_line, find_command, run_in_foreground, users_environment

if TYPE_CHECKING:
    from appliance.programs.recipe import Agent, Document, Recipe


def launch(
    agent: str,
    /,
    *arguments: Annotated[str, Parameter(show_default=False)],
    model: ModelOption = None,
    url: OwnersUrlOption = None,
    home: HomeOption = None,
) -> None:
    """Start a coding agent on this server, and leave its own configuration alone.

    Uses the running server, or runs one until the agent ends.

    Parameters
    ----------
    agent
        codex, claude-code, opencode, pi, qwen-code or aider.
    arguments
        The agent's own, after `--`.
    """

    from appliance.cli.connection import find_server
    from appliance.programs.agents import AGENTS
    from appliance.programs.known import find_program

    program, folders = find_program(agent, AGENTS), Home.open(home)
    assert program.agent
    if not (path := find_command(program.agent.command)):
        raise ApplianceError(
            f"{program.name} is not installed: there is no `{program.agent.command}` on the PATH."
            f" `{program.agent.install}` installs it."
        )
    with find_server(folders, url, start="shared", model=model) as server:
        setup = ask_for_setup(server, program, model=model)
        warn(setup)
        # Not by way of `public_url`, unless our own certificate is made out to that.
        is_direct = url or server.url.startswith("http:")
        endpoint = replace(setup.endpoint, url=server.url) if is_direct else setup.endpoint
        # Made here, so that no server chooses what is run or written on this machine.
        recipe, folder = program.recipe(endpoint), folders.folder(f"agents/{program.id}")
        _write_files(program.agent, recipe, folder)
        variables = _environment(program.agent, recipe, folder, endpoint.url)
        status = run_in_foreground(command_line(path, [*recipe.arguments, *arguments]), variables)
    sys.exit(status)


def _write_files(agent: "Agent", recipe: "Recipe", folder: Path) -> None:
    """What the user or the agent has added to them stays."""
    from appliance.programs.recipe import file_text

    merged = {
        name: file_text(name, overlay(_read(folder / name), ours)) for name, ours in recipe.files.items()
    }
    for name, text in (merged | agent.launch_files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_private(folder / name, text)


def _read(path: Path) -> "Document":

    text = decode_text(path.read_bytes(), str(path)) if path.exists() else ""
    try:
        document = tomlkit.parse(text) if path.suffix == ".toml" else json.loads(text.strip() or "{}")
        if not isinstance(document, dict):
            raise ValueError("it is not an object")
    except (ValueError, tomlkit.exceptions.TOMLKitError) as error:
        raise ApplianceError(f"Cannot read {path}: {error}. Correct it, or delete it.") from error
    return document


def _environment(agent: "Agent", recipe: "Recipe", folder: Path, url: str) -> dict[str, str]:
    from appliance.programs.recipe import FORMER

    inherited = users_environment()
    # A proxy must see neither the key nor the prompts.
    direct = [inherited.get("no_proxy") or inherited.get("NO_PROXY"), urlsplit(url).hostname]
    spellings = ["NO_PROXY"] if os.name == "nt" else ["NO_PROXY", "no_proxy"]
    changes = {
        **recipe.variables,
        **{name: str(folder / path) for name, path in agent.relocation.items()},
        **{FORMER + name: inherited.get(name, "") for name in agent.relocation},
        **dict.fromkeys(spellings, ",".join(filter(None, direct))),
        ENVIRONMENT_KEY: "",  # the model runs commands, and must not find the owner's key
    }
    return {name: value for name, value in (inherited | changes).items() if value or name not in changes}
