"""What owners paste, and the file that it goes into."""

import json
import tomllib
from functools import partial
from pathlib import Path

import pytest

from appliance.errors import InvalidRequest
from appliance.store.text_files import decode_text
from appliance.tools.sources.config import McpConfig
from appliance.tools.sources.editing import edit_tools, put
from appliance.tools.sources.importing import checked, read_servers, suggested_name
from appliance.tools.sources.redaction import described, without_secrets

FILES = {"command": ["npx", "-y", "@scope/server-filesystem", r"C:\new\tom's notes"], "env": {"PORT": "80"}}
ENTRY = json.dumps({"command": "npx", "args": FILES["command"][1:], "env": {"PORT": 80}})
CLAUDE = f'{{"globalShortcut": "", "mcpServers": {{"files": {ENTRY}}}}}'
FORMS = {
    "Claude Desktop, Cursor and LM Studio": CLAUDE,
    "VS Code": f'{{"inputs": [], "servers": {{"files": {ENTRY[:-1]}, "type": "stdio"}}}}}}',
    "its settings": f'{{"a.b": "http://c/*", "mcp": {{"servers": {{"files": {ENTRY}}}}}}}',
    "comments": f'// "mine"\n{{"mcpServers": /* it\'s, */ {{"files": {ENTRY}, // the end\n}},}}',
    "a list without braces": f'"mcpServers": {{"files": {ENTRY}}}',
    "an entry without braces": f'  "files": {ENTRY},\n',
    "a fence": f"```json\n{CLAUDE}\n```",
    "single backslashes": CLAUDE.replace("\\\\", "\\"),
    "curly quotes": CLAUDE.replace('"', "\u201c"),
    "a web page's spaces": CLAUDE.replace(": ", ":\u00a0"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_as_people_save_it(form, encoding):
    found = read_servers(decode_text(FORMS[form].replace("\n", "\r\n").encode(encoding), "It"))
    assert (found.servers, found.notes) == ({"files": FILES}, [])


@pytest.mark.parametrize(
    "path", ["D:\\", "D:\\notes\\", r"C:\temp\new", r"\\nas\share", r".\server.py", r"--root=C:\bin"]
)
def test_a_windows_path_with_or_without_escapes(path):
    for written in (f'"{path}"', json.dumps(path)):
        found = read_servers(f'{{"command": "a", "args": [{written}, "b"]}}')
        assert found.servers == {"": {"command": ["a", path, "b"]}}


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("https://mcp.example.com/mcp?key=1", "example", {"url": "https://mcp.example.com/mcp?key=1"}),
        ("127.0.0.1:9000/mcp", "server", {"url": "http://127.0.0.1:9000/mcp"}),
        ('PORT=80 npx -y @scope/server-filesystem "C:\\new\\tom\'s notes"', "filesystem", FILES),
        ("uvx \\\n  mcp-server-git", "git", {"command": ["uvx", "mcp-server-git"]}),
        ('{"command": "uvx weather-mcp@1.2"}', "weather", {"command": ["uvx", "weather-mcp@1.2"]}),
        (r'{"command": "C:\\My Apps\\notes.exe"}', "notes", {"command": [r"C:\My Apps\notes.exe"]}),
        ('{"command": "cat", "args": ["${userHome}"]}', "cat", {"command": ["cat", str(Path.home())]}),
        (
            '{"serverUrl": "http://hub/", "headers": {"A": "b"}}',
            "hub",
            {"url": "http://hub/", "headers": {"A": "b"}},
        ),
    ],
)
def test_one_server_without_a_name(text, name, expected):
    server = checked(read_servers(text).servers[""])
    assert (suggested_name(server), server) == (name, McpConfig(**expected))


def test_what_is_left_out_is_said():
    servers = {
        "github.com/me/My Notes": {"command": "a", "autoApprove": ["erase"]},
        "off": {"command": "b", "disabled": True},
        "asks": {"command": "c", "env": {"KEY": "${input:key}"}},
    }
    found = read_servers(json.dumps({"mcpServers": servers}))
    assert found.servers == {"My-Notes": {"command": ["a"]}}
    assert found.notes == [
        "github.com/me/My Notes: these settings were not taken over: autoApprove.",
        "off was left out. It is turned off there.",
        "asks was left out. Only that program can fill in ${input:key}. Put the value in its place.",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (" ", "Give a command"),
        ('{"a": 1,\n"b" 2}', "at line 2"),
        ('{"a": \u201cb\u201d}', "curly quotes"),
        ('{"mcpServers": {}}', "no MCP server"),
        ('{"a": {"command": "b"}, "a": {"command": "c"}}', "'a' twice"),
        (r'{"command": "bin\tool", "args": ["a"]}', "write each backslash twice"),
        ('{"command": "a", "args": "b"}', '"args" a list'),
        ('{"url": "ws://hub"}', "must begin with http"),
        ('{"url": "http://hub", "headers": {"Key": "a\\nb"}}', "'Key' has a character"),
        ("cd notes && node a.js", "without a shell"),
        ('node "a.js', "not closed"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        pytest.param("{" + "/* " * 300_000, "cannot be read", id="open comments"),
    ],
)
def test_a_refusal_names_the_cause(text, words):
    with pytest.raises(InvalidRequest, match=words):
        read_servers(text)


@pytest.mark.parametrize(
    ("config", "shown"),
    [
        ({"command": ["npx", "-y", "@a/b", "--key", "hunter22"]}, "npx -y @a/b --key …"),
        ({"command": ["a", r"D:\my notes", "/srv/b", "hunter22"]}, r"a D:\my notes /srv/b …"),
        ({"command": ["db", "postgres://me:hunter22@nas/a"], "env": {"A": "b"}}, "A=… db …"),
        ({"url": "https://me:hunter22@hub/mcp"}, "https://hub/mcp"),
        ({"url": "https://hub/hunter22/mcp"}, "https://hub/…"),
        ({"url": "https://hub/mcp?key=hunter22"}, "https://hub/…"),
        ({"url": "https://hub/sse", "headers": {"Key": "Bearer hunter22"}}, "https://hub/sse (Key: …)"),
    ],
)
def test_secrets_are_not_shown(config, shown):
    assert described(McpConfig(**config)) == shown
    assert without_secrets("hunter22 is wrong", McpConfig(**config)) == "… is wrong"


WRITTEN = """\
# My tools
max_rounds = 3  # enough

# The notes
[mcp.notes]
command = ['D:\\notes.exe']  # new
tools.wipe.destructive = true
tools.move.destructive = true

# The lights
[http.lights]
description = "Lights"
url = "http://hub/"

# The shed
[mcp.shed]
url = "http://shed/"
# The end
"""


@pytest.mark.parametrize(
    "path",
    [
        ["mcp", "notes", "tools", "wipe", "destructive"],
        ["mcp", "notes", "tools", "a.b", "destructive"],
        ["mcp", "shed", "tools", "read", "destructive"],
        ["http", "lights", "destructive"],
    ],
)
def test_an_edit_leaves_comments_where_they_were(home, path):
    home.tools.write_text(WRITTEN)
    edit_tools(home, lambda document: put(document, path, False))
    edit_tools(home, lambda document: put(document, ["mcp", "files"], FILES))
    for name in ("one", "two"):
        edit_tools(home, partial(put, path=["mcp", "files", "tools", name, "destructive"], value=True))
    edit_tools(home, lambda document: document["mcp"]["files"].pop("tools"))
    text = home.tools.read_text()
    for kept in ("# My tools\nmax_rounds = 3  # enough\n\n# The notes\n[mcp.notes]", "exe']  # new"):
        assert kept in text
    assert "# The lights\n[http.lights]" in text and "# The shed\n[mcp.shed]" in text
    assert text.endswith("# The end\n") and tomllib.loads(text)["mcp"]["files"] == FILES


def test_removing_a_table_keeps_the_next_ones_comment(home):
    home.tools.write_text(WRITTEN)
    edit_tools(home, lambda document: document["mcp"].pop("notes"))
    assert "# The lights\n[http.lights]" in (text := home.tools.read_text())
    assert [*tomllib.loads(text)["mcp"]] == ["shed"]
