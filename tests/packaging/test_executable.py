"""The one-file executable, with no Python on the path and no checkout."""

import json
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx2
import psutil
import pytest

from appliance import __version__
from bootstrap.native import ROOT
from freezing.payload import embedded_files
from freezing.windows_resources import ICON_SIZES
from tests.api.dialects.test_structured import Weather, named
from tests.page.test_files import assert_page_is_whole
from tests.support import files
from tests.support.clients.terminal import Terminal, needs_tmux
from tests.support.hosts.executable import JAPAN, NAME, Machine
from tests.support.peers import mcp_server
from tests.support.peers.hub import Hub
from tests.support.random_weights import random_models
from tests.support.server import Clients, has_ended, wait_until

pytestmark = pytest.mark.timeout(1200)


@pytest.mark.frozen
def test_it_serves_the_sdk_schemas_and_tools(machine):
    command = json.dumps([sys.executable, mcp_server.__file__])
    (machine.home / "tools.toml").write_text(f"[mcp.house]\ncommand = {command}")
    with machine.serve() as server:
        chat = server.sdk.chat.completions
        chunks = chat.create(model="default", messages=JAPAN, temperature=0, stream=True)
        assert "Tokyo" in "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
        plain = {"temperature": 0, "extra_body": {"sogni_tools": False}}  # or the starter calls one
        answer = chat.parse(model="default", messages=JAPAN, response_format=Weather, **plain)
        assert answer.choices[0].message.parsed
        assert server.chat(tool_choice=named("house_environment"), max_tokens=40)["sogni_tool_results"][0][
            "ok"
        ]
        (child,) = [
            p for p in psutil.Process(server.process.pid).children(True) if mcp_server.__file__ in p.cmdline()
        ]
        assert "_MEI" not in str(child.environ())
        assert (
            server.http.post("/v1/auth/tokens").status_code
            == server.http.get("/openapi.json").status_code
            == 200
        )
        assert "Tokyo" in machine.run("ask", "What is the capital of Japan?")
        assert_page_is_whole(server.url)
        rendered = server.http.post("/app/markdown", json={"texts": ["```rust\nfn\n```\nhttp://localhost"]})
        assert "keyword" in rendered.text and "data-url" in rendered.text


@pytest.mark.frozen
def test_it_runs_from_a_stick_downloads_and_tidies_up(machine):
    stick = machine.folder / "stick"
    (stick / "models").mkdir()
    shutil.copy(random_models.hybrid(), stick / "models" / "Carried.gguf")
    (stick / "models.toml").write_text('default = "carried"')
    with machine.serve() as server:
        assert server.chat(max_tokens=1, sogni_tools=False)["model"] == "carried"
        family = psutil.Process(server.process.pid).children(recursive=True)
        server.process.kill()
        wait_until(lambda: all(map(has_ended, family)))
    (machine.folder / "tmp" / "_MEIanother").mkdir()
    with Hub() as hub:
        hub.repos["lab/tiny"] = {"tiny.gguf": b"weights"}
        assert "installed" in machine.run("models", "pull", "lab/tiny", HF_ENDPOINT=hub.url)
    assert [path.name for path in (machine.folder / "tmp").glob("_MEI*")] == ["_MEIanother"]
    report = machine.run("doctor")
    assert "Back ends" in report
    assert "Kernels: Appliance's, for avx" in report


@pytest.mark.frozen
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has tmux in CI")
@needs_tmux
def test_it_opens_the_app(machine):
    (machine.home / "settings.toml").write_text("port = 0")
    (machine.home / "models.toml").write_text("[tiers.starter]\nlimits.max_tokens = [1, 120]")  # it rambles
    with Terminal(machine.folder, [machine.program], machine.env) as terminal:
        terminal.sees("Type below to chat")
        terminal.press("Write a Python function that adds two numbers.", "Enter")
        terminal.sees("tokens/s · context")
        for key, sign in (
            ("F3", "Throughput"),
            ("F4", "qwen3.5-9b"),
            ("F5", "Only this machine"),
            ("F1", "Everywhere"),
        ):
            terminal.press(key)
            terminal.sees(sign)
        terminal.press("C-q")
        terminal.sees("ended with 0")


@pytest.mark.frozen
def test_it_answers_from_an_empty_folder_with_no_server_running(machine):
    machine.home.rmdir()
    assert "Tokyo" in machine.run("ask", "What is the capital of Japan?")


if sys.platform == "win32":

    @pytest.mark.frozen
    def test_a_double_click_opens_the_app_and_serves(machine):
        (machine.home / "settings.toml").write_text("port = 0")
        address = machine.home / "server.url"
        with subprocess.Popen(
            [machine.program],
            env=machine.env,
            cwd=Path(machine.program).parent,
            creationflags=subprocess.CREATE_NEW_CONSOLE,
        ) as process:
            try:
                wait_until(
                    lambda: process.poll() is not None or (address.exists() and address.read_text()), 300
                )
                client = Clients()
                client.connect(address.read_text(), (machine.home / "owner.key").read_text().strip())
                wait_until(lambda: is_listening(client), 300)
                assert "Tokyo" in client.say(messages=JAPAN, temperature=0, max_tokens=12)
                assert process.poll() is None
            finally:
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()

    def is_listening(client):
        with suppress(httpx2.TransportError):
            return client.http.get("/health").status_code == 200

    @pytest.mark.frozen
    def test_it_has_an_icon_and_a_version(built):
        import pefile

        with pefile.PE(built, fast_load=True) as program:
            program.parse_data_directories([pefile.DIRECTORY_ENTRY["IMAGE_DIRECTORY_ENTRY_RESOURCE"]])
            kinds = {entry.id: entry.directory.entries for entry in program.DIRECTORY_ENTRY_RESOURCE.entries}
            assert len(kinds[pefile.RESOURCE_TYPE["RT_ICON"]]) == len(ICON_SIZES)
            texts = program.FileInfo[0][0].StringTable[0].entries
        assert (texts[b"ProductName"], texts[b"ProductVersion"]) == (b"Appliance", __version__.encode())


def test_what_an_embedded_configuration_brings(tmp_path):
    config = tmp_path / "demo.toml"
    (tmp_path / "chat.jinja").touch()
    config.write_text(f"[models.demo]\npath = {json.dumps(str(files.starter()))}\ntemplate = 'chat.jinja'")
    embedded = embedded_files(files.starter(), config)
    assert embedded["models/chat.jinja"] == tmp_path / "chat.jinja"
    assert embedded[f"models/{files.starter().name}"] == files.starter()
    assert b'default = "demo"' in embedded["models.toml"]
    assert str(tmp_path).encode() not in embedded["models.toml"]


@pytest.mark.slow
def test_an_embedded_model_is_the_default(tmp_path):
    build = [
        ROOT / "packaging" / "build.py",
        "--quick",
        "--model",
        random_models.hybrid(),
        "--output",
        tmp_path / "dist",
    ]
    subprocess.run([sys.executable, *build], check=True)
    with Machine(tmp_path, tmp_path / "dist" / NAME).serve() as server:
        assert server.chat(max_tokens=1, sogni_tools=False)["model"].startswith("hybrid")
