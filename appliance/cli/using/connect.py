"""appliance connect"""

import sys
from typing import TYPE_CHECKING, Literal

import msgspec

from appliance.cli.options import HomeOption, JsonFlag, ModelOption, OwnersUrlOption
from appliance.cli.printing import print_json
from appliance.store.home import Home

if TYPE_CHECKING:
    from appliance.cli.connection import Server
    from appliance.programs.recipe import Program, Setup


def ask_for_setup(server: "Server", program: "Program", **request: str | None) -> "Setup":

    from appliance.cli import connection
    from appliance.programs.recipe import Setup

    with connection.connect(server) as client:
        response = client.post(f"/admin/programs/{program.id}", json=request)
    connection.raise_for_error(response)
    return msgspec.json.decode(response.content, type=Setup)


def warn(setup: "Setup") -> None:
    for warning in setup.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def connect(
    program: str,
    /,
    *,
    model: ModelOption = None,
    address: str | None = None,
    shell: Literal["posix", "powershell"] = "powershell" if sys.platform == "win32" else "posix",
    json: JsonFlag = False,
    url: OwnersUrlOption = None,
    home: HomeOption = None,
) -> None:
    """Print the settings for another program, with a key of its own. The server must be running.

    Run again, it prints the same key.

    Parameters
    ----------
    program
        codex, claude-code, opencode, pi, qwen-code, aider, home-assistant, open-webui, frigate,
        paperless-ngx, n8n, sillytavern or other.
    address
        The program's IP address, if it cannot send a key. For Home Assistant, it also turns speech on.
    shell
        The shell to write commands for.
    """
    from appliance.cli.connection import find_server
    from appliance.programs.known import find_program

    found = find_program(program)
    with find_server(Home.open(home), url) as server:
        setup = ask_for_setup(server, found, model=model, address=address, shell=shell)
    if json:
        print_json(setup)
        return
    print(setup.settings, flush=True)
    print("", *setup.notes, sep="\n", file=sys.stderr)
    warn(setup)
