"""What else the real agents do: write files, open pictures, and use subagents and MCP servers."""

import json
import sys
from pathlib import Path

import pytest
from PIL import Image

from appliance.programs.known import find_program
from tests.clients.user import User
from tests.support.clients import agents
from tests.support.hosts.isolated import isolated
from tests.support.models.clients_model import after_thinking, call, latest, open_server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

# It looks like JSON at first, and has what a parser might trim or unescape.
TEXT = '  {"a": "\\n"} <b>&amp; é 中\n\n\tlast\n'
MCP_SERVER = [sys.executable, str(Path(agents.__file__).parents[1] / "peers" / "mcp_server.py")]
TASK = {"description": "Look around", "prompt": "You are the helper.", "subagent_type": "general-purpose"}


def codex(user, new, picture):
    folder = user.server.home.folder("agents/codex")
    (folder / "config.toml").write_text(
        f"[mcp_servers.house]\ncommand = {json.dumps(MCP_SERVER[0])}\nargs = {json.dumps(MCP_SERVER[1:])}\n"
        'required = true\nstartup_timeout_sec = 120\ndefault_tools_approval_mode = "approve"\n'
    )
    lines = "".join(f"+{line}\n" for line in TEXT.splitlines())
    patch = f"apply_patch <<'END'\n*** Begin Patch\n*** Add File: {new.name}\n{lines}*** End Patch\nEND"
    return "exec --skip-git-repo-check --sandbox workspace-write", [
        (call("exec_command", cmd=patch), "Success"),
        (call("view_image", path=str(picture)), "cannot take image"),
        (call("mcp__house__temperature", room="attic"), "21 degrees in the attic"),
    ]


def claude_code(user, new, picture):
    house = {"command": MCP_SERVER[0], "args": MCP_SERVER[1:]}
    (user.project / "mcp.json").write_text(json.dumps({"mcpServers": {"house": house}}))
    return "--mcp-config mcp.json --allowedTools mcp__house,Write -p", [
        (call("Write", file_path=str(new), content=TEXT), "created"),
        (call("Read", file_path=str(picture)), "cannot take image"),
        (call("ToolSearch", query="select:mcp__house__temperature"), "mcp__house__temperature"),
        (call("mcp__house__temperature", room="attic"), "21 degrees in the attic"),
        (call("Agent", **TASK, model="sonnet", run_in_background=False), "I helped."),
    ]


def opencode(user, new, picture):
    (user.home / ".config/git").mkdir(parents=True)
    (user.home / ".config/git/config").write_text("[user]\nname = Ada\n")
    return "run", [
        (call("bash", command="git config user.name"), "Ada"),
        (call("write", content=TEXT, filePath=str(new)), "successfully"),
        (call("read", filePath=str(picture)), "does not support image"),
        (call("task", **TASK | {"subagent_type": "general"}), "I helped."),
    ]


def qwen_code(_user, new, picture):
    return "--approval-mode auto-edit -p", [
        (call("write_file", file_path=str(new), content=TEXT), "created"),
        (call("read_file", file_path=str(picture)), "Unsupported image"),
        (call("agent", **TASK, run_in_background=False), "I helped."),
    ]


def pi(_user, new, picture):
    return "-p", [
        (call("write", path=str(new), content=TEXT), "wrote"),
        (call("read", path=str(picture)), "does not support images"),
    ]


# Each gives its arguments, and calls with words of their results.
WORK = {"codex": codex, "claude-code": claude_code, "opencode": opencode, "qwen-code": qwen_code, "pi": pi}


class Worker:
    """Stands for a model that makes these calls in turn, and keeps what it is shown after each."""

    def __init__(self, calls):
        self.waiting, self.shown = list(calls), []

    def __call__(self, prompt):
        return after_thinking(prompt, self._reply(prompt))

    def _reply(self, prompt):
        if "<tools>" not in prompt:
            return "A title"
        if "Get to work" not in prompt:
            return "I helped."
        self.shown.append(latest(prompt))
        return self.waiting.pop(0) if self.waiting else "All done."


@pytest.mark.parametrize("agent", WORK)
@isolated(agents.install)
def test_tools(tmp_path, agent):
    """The model cannot see, and a picture must not end the session."""
    with open_server(tmp_path / "server", find_program(agent).min_context) as server:
        user = User(tmp_path, agent, server)
        new, picture = user.project / "new.txt", user.project / "picture.png"
        Image.new("RGB", (64, 64), "red").save(picture)
        arguments, steps = WORK[agent](user, new, picture)
        server.will_say(worker := Worker(made for made, _ in steps))
        assert "All done." in user.launch(arguments, "Get to work.")
        assert new.read_text() == TEXT
        for (_, words), result in zip(steps, worker.shown[1 : len(steps) + 1], strict=True):
            assert words in result
        assert user.refusals() == []


@pytest.mark.parametrize("agent", ["aider"])
@isolated(agents.install)
def test_an_edit_without_tools(tmp_path, agent):
    with open_server(tmp_path / "server", find_program(agent).min_context) as server:
        user = User(tmp_path, agent, server)
        note = user.write("note")
        server.will_say(lambda prompt: after_thinking(prompt, "note.txt\n```\nShorter.\n```\n"))
        output = user.launch("--no-git note.txt --message", "Shorten it.")
        assert "word-note" in server.prompts[0]
        assert note.read_text() == "Shorter.\n"
        assert "Warning" not in output
