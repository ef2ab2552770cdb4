"""A trained model, the real filesystem MCP server, and the real app in a terminal."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import tomlkit

from tests.support import files
from tests.support.clients.terminal import Terminal
from tests.support.server import COMMAND, Server, environment, wait_until

PACKAGE = "@modelcontextprotocol/server-filesystem"
VERSION = "2026.8.31"
NOTE = "Network: Birchwood\nPassword: plum-4471\n"
PATIENCE = 900


def filesystem_server(folder):
    """Its entry in another program's settings. It has no network and a clean environment."""

    def install(path):
        options = ["--prefix", path, "--ignore-scripts", "--no-audit", "--no-fund", "--silent"]
        subprocess.run(["npm", "install", *options, f"{PACKAGE}@{VERSION}"], check=True)

    script = (
        files.cached(f"server-filesystem-{VERSION}", install) / "node_modules" / PACKAGE / "dist/index.js"
    )
    apart = ["unshare", "--user", "--map-root-user", "--net", "env", "-i"]
    program, *arguments = map(str, [*apart, shutil.which("node"), script, folder])
    return json.dumps({"files": {"command": program, "args": arguments}})


def keep_notes(server, home, notes):
    (note := notes / "home-wifi.txt").write_text(NOTE)
    (notes / "shopping.txt").write_text("Milk\nBread\n")

    def ask(question, button=None):
        """Gives the saved reply, once it is whole."""
        earlier = len(saved())
        terminal.press(question, "Enter")
        if button:
            terminal.sees("It may change or delete something", PATIENCE)
            assert note.read_text() == before
            print(terminal.screen())
            terminal.press(*["Tab"] * ["", "Allow", "Always", "Deny"].index(button), "Enter")
        wait_until(lambda: is_answered(earlier), PATIENCE)
        print(terminal.screen())
        return saved()[-1]

    def saved():
        chats = server.http.get("/app/conversations").json()
        return server.http.get(f"/app/conversations/{chats[0]['id']}").json()["messages"] if chats else []

    def is_answered(earlier):
        time.sleep(0.5)
        messages = saved()
        return len(messages) > earlier and messages[-1]["content"] and "note" not in messages[-1]

    with Terminal(home.parent, COMMAND, environment(APPLIANCE_HOME=str(home))) as terminal:
        terminal.sees("● ready", PATIENCE)
        terminal.press("F10")
        terminal.sees("Press A to add")
        terminal.press("a")
        terminal.sees("Add an MCP server")
        terminal.press(filesystem_server(notes))
        terminal.sees("]}}")
        terminal.press("C-s")
        terminal.sees("files_edit_file", PATIENCE)
        print(terminal.screen())
        terminal.press("F2")
        terminal.sees("Type below")

        found = ask(f"List the files in {notes}")
        assert any(note.name in result["message"] for result in found["tool_results"])
        recalled = ask("Read the wifi one and tell me the password.")
        assert "plum-4471" in recalled["content"]

        before = NOTE
        ask("Edit that file: change the password to pear-9000.", "Allow")
        assert (before := note.read_text()).strip() == NOTE.replace("plum-4471", "pear-9000").strip()
        denied = ask("Edit it again: change Birchwood to Oakwood.", "Deny")
        assert denied["tool_results"][-1]["error_type"] == "USER_CANCELLED"
        assert note.read_text() == before


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.timeout(3600)
def test_finding_asking_allowing_and_denying(home):
    model = {"path": str(files.smollm3()), "context": 8192, "tier": "greedy"}
    if threads := os.environ.get("TRAINED_MODEL_THREADS"):
        model["threads"] = int(threads)
    tiers = {"greedy": {"presets": {"default": {"temperature": 0, "max_tokens": 300}}}}
    home.catalogue.write_text(tomlkit.dumps({"default": "smol", "models": {"smol": model}, "tiers": tiers}))
    # A short path, since the model has to copy it.
    with tempfile.TemporaryDirectory(prefix="notes") as notes, Server(home.root) as server:
        keep_notes(server, home.root, Path(notes))
