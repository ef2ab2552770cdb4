"""The one-file executable, with no Python on the path and no checkout."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx2
import openai
import psutil
import pytest
import tomlkit
from wyoming.info import Describe

from appliance import __version__
from appliance.server.listener import claim
from bootstrap.environment import module_arguments
from bootstrap.native import ROOT
from freezing.payload import embedded_files
from freezing.windows_resources import ICON_SIZES
from tests.api.test_structured import Weather, named
from tests.page.test_files import assert_page_is_whole
from tests.support import (
    clips,
    documents,
    files,
    mcp_server,
    offline,
    onnx_doubles,
    photos,
    projectors,
    random_diffusion,
    random_models,
    random_songs,
    samples,
    voices,
)
from tests.support.allocations import allocated_bytes
from tests.support.comfy import ComfyDouble
from tests.support.hub import Hub
from tests.support.media_server import ended, reference, start, step
from tests.support.server import Clients, Server, has_ended, wait_until
from tests.support.terminal import Terminal, needs_tmux
from tests.support.wine import UNDER_WINE
from tests.support.wyoming_client import WyomingClient

pytestmark = pytest.mark.timeout(1200)

NAME = "appliance.exe" if sys.platform == "win32" else "appliance"
JAPAN = [{"role": "user", "content": "What is the capital of Japan?"}]
SOFTWARE_GPU = {"GGML_VK_VISIBLE_DEVICES": "0"}


class Machine:
    """A folder with the executable in it, and an environment that knows nothing else."""

    def __init__(self, folder, built):
        self.folder, self.home = folder, folder / "home"
        for name in ("stick", "tmp", "user"):
            (folder / name).mkdir()
        self.program = shutil.copy(built, folder / "stick" / NAME)
        places = dict.fromkeys(["TMPDIR", "TEMP"], folder / "tmp") | dict.fromkeys(
            ["HOME", "USERPROFILE"], folder / "user"
        )
        self.env = {
            name: str(path)
            for name, path in (places | {"PATH": folder / "none", "APPLIANCE_HOME": self.home}).items()
        }
        self.env |= {name: os.environ[name] for name in ("SYSTEMROOT", "KMP_AFFINITY") if name in os.environ}
        self.env |= {name: os.environ[name] for name in ("OMP_WAIT_POLICY",) if name in os.environ}
        self.home.mkdir()

    def run(self, *arguments, **variables):
        done = subprocess.run(
            [self.program, *arguments],
            env=self.env | variables,
            cwd=self.folder,
            input="",
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def serve(self, *options, **variables):
        return Server(self.home, *options, command=[self.program], env=self.env, **variables)

    def assert_estimates_hold(self, **devices):
        """Of the latest load. `devices` has llama.cpp's name for each of ours."""
        log = (self.home / "logs" / "server.log").read_text().rpartition("loaded meta data")[2]
        expected, real = ast.literal_eval(re.search("Expected bytes: (.*)", log)[1]), allocated_bytes(log)
        for ours, theirs in devices.items():
            print(f">> {ours}: estimated at {expected[ours] / real[theirs]:.2f}x")
            assert expected[ours] == pytest.approx(real[theirs], rel=0.1)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    if chosen := os.environ.get("APPLIANCE_EXECUTABLE"):
        return Path(chosen)
    output = tmp_path_factory.mktemp("dist")
    # Wine's environment is made from outside, and has no compiler.
    under_wine = [*module_arguments("freezing.freeze"), "--engine", "Z:/engine.whl"]
    command = under_wine if UNDER_WINE else [ROOT / "packaging" / "build.py", "--quick"]
    subprocess.run([sys.executable, *command, "--output", output], check=True)
    assert "llama.cpp" in (output / "THIRD-PARTY-LICENCES.txt").read_text("utf-8")
    return output / NAME


@pytest.fixture
def machine(tmp_path, built):
    return Machine(tmp_path, built)


@pytest.fixture
def released(tmp_path):
    return Machine(tmp_path, ROOT / "dist" / NAME)


@pytest.mark.frozen
def test_it_serves_the_sdk_schemas_and_tools(machine):
    command = json.dumps([sys.executable, mcp_server.__file__])
    (machine.home / "tools.toml").write_text(f"[mcp.house]\ncommand = {command}")
    with machine.serve() as server:
        chat = server.sdk.chat.completions
        chunks = chat.create(model="default", messages=JAPAN, temperature=0, stream=True)
        assert "Tokyo" in "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
        assert (
            chat.parse(model="default", messages=JAPAN, response_format=Weather, temperature=0)
            .choices[0]
            .message.parsed
        )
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


def one_for_each_library():
    pictures = (make(photos.halves()) for make in (photos.heic, photos.avif))
    return [*pictures, documents.pptx(), documents.html(), "Grüße".encode("cp1252")]


@pytest.mark.frozen
def test_its_media_runtimes_work(machine):
    onnx_doubles.yolo_double(yolo := machine.folder / "yolo.onnx")
    uploads = [reference(clips.make_clip(machine.folder / "a.mp4", tone=440))]
    with ComfyDouble() as comfy:
        comfy.respond = lambda _graph: ("a.wav", samples.sound(samples.tone()))
        models = {
            "whisper": {"backend": "whisper", "path": str(files.whisper())},
            "yolo": {"backend": "yolo", "path": str(yolo)},
            "music": {"backend": "comfyui", "url": comfy.url, "workflows": {"music": "ace-step"}},
            "seeing": {
                "path": str(random_models.hybrid()),
                "projector": str(projectors.projector(64, "qwen")),
            },
        }
        (machine.home / "models.toml").write_text(tomlkit.dumps({"models": models}))
        with machine.serve() as server:
            assert (
                "kitchen"
                in server.sdk.audio.transcriptions.create(model="whisper", file=samples.speech()).text
            )
            picture = samples.uri(samples.png())
            assert server.http.post(
                "/v1/predictions", json={"model": "yolo", "input": {"image": picture, "return_json": False}}
            ).json()["output"]["url"]
            parts = [
                {"type": "image_url", "image_url": picture},
                {"type": "file", "file_data": samples.uri(samples.pdf("a"))},
                *({"type": "file", "file_data": samples.uri(data)} for data in one_for_each_library()),
            ]
            assert server.chat(
                model="seeing", messages=[{"role": "user", "content": parts}], max_tokens=1, sogni_tools=False
            )
            steps = [
                step("add_subtitles", srt="0:00:00,0 --> 0:00:01,0\nHello שלום"),
                step("generate_music", prompt="a"),
            ]
            workflow = ended(server, start(server, steps, media_references=uploads))
            assert workflow["status"] == "completed", workflow["error"]


@pytest.mark.frozen
def test_it_speaks(machine):
    port = claim("127.0.0.1", 0)[1]
    voices.make_home(machine.home, f"mdns = false\nwyoming_port = {port}")
    with machine.serve() as server:
        machine.run("keys", "add", "house", "--address", "127.0.0.1")
        with WyomingClient(port) as client:
            client.send(Describe())
            assert client.read().data["tts"][0]["voices"]
        for form in ("mp3", "opus"):
            sound = server.sdk.audio.speech.create(
                model="tts-1", voice="alloy", input="**Thank you** very much.", response_format=form
            )
            assert voices.heard(server, sound.content) == "thank you very much"


@pytest.mark.frozen
@pytest.mark.skipif(sys.platform != "linux", reason="needs a network namespace")
def test_it_announces_wyoming(machine):
    (machine.home / "settings.toml").write_text("wyoming_port = 10300")
    serve = [machine.program, "serve", "--home", machine.home]
    found = offline.attempts(
        [sys.executable, "-m", "tests.support.announced", *serve], machine.folder / "user"
    )
    assert "224.0.0.251 port 5353" in found


@pytest.mark.parametrize(
    "build",
    [pytest.param("machine", marks=pytest.mark.frozen), pytest.param("released", marks=pytest.mark.release)],
)
def test_it_makes_a_song(request, build):
    machine, (model, decoder) = request.getfixturevalue(build), random_songs.yue2()
    singer = {"backend": "songs", "path": str(model), "parts": {"decoder": str(decoder)}}
    (machine.home / "models.toml").write_text(tomlkit.dumps({"models": {"singer": singer}}))
    with machine.serve() as server:
        workflow = ended(server, start(server, [step("generate_music", prompt="a", duration=10, steps=2)]))
        assert workflow["status"] == "completed", workflow["error"]


@pytest.mark.release
def test_it_makes_an_image(released):
    (released.home / "models.toml").write_text(
        tomlkit.dumps(
            {"models": {"flux": {"backend": "diffusion", "path": str(random_diffusion.checkpoint())}}}
        )
    )
    with released.serve() as server:
        reply = server.http.post(
            "/v1/images/generations", json={"prompt": "a fox", "size": "64x64", "steps": 2}
        )
        assert reply.json().get("size") == "64x64", reply.text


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


@pytest.mark.release
def test_it_answers_through_vulkan(released):
    with released.serve(**SOFTWARE_GPU) as server:
        assert "All layers on Vulkan0" in server.banner
        released.assert_estimates_hold(Vulkan0="Vulkan0")
        server.http.timeout = 600
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)
        assert server.http.get("/admin/status").json()["gpus"][0]["name"].startswith("Vulkan0")


@pytest.mark.release
@pytest.mark.parametrize(
    ("model", "setting", "plan"),
    [
        (files.starter, "gpu_layers = 15", "15 of 31 layers on Vulkan0"),
        (files.gemma, "gpu_layers = 9", "9 of 19 layers on Vulkan0"),
        (random_models.hybrid, "cpu_expert_layers = 2", "the experts of 2 layers in RAM"),
    ],
)
def test_partial_offload_through_vulkan(released, model, setting, plan):
    (released.home / "models.toml").write_text(f"default = 'm'\n[models.m]\npath = '{model()}'\n{setting}")
    with released.serve(**SOFTWARE_GPU) as server:
        assert plan in server.banner
        # The software driver's buffers end at 128 MB, so a larger vocabulary's output stays on the CPU.
        if model is files.starter:
            released.assert_estimates_hold(Vulkan0="Vulkan0")
        server.http.timeout = 600
        reply = server.chat(max_tokens=2, ignore_eos=True, sogni_tools=False)
        assert reply["usage"]["completion_tokens"] == 2


@pytest.mark.release
@pytest.mark.parametrize("fault", ["missing", "crashing"])
def test_a_bad_driver_falls_back_to_the_cpu_and_says_why(released, fault):
    manifest, library = released.folder / "driver.json", released.folder / "driver.so"
    manifest.write_text(
        json.dumps(
            {"file_format_version": "1.0.0", "ICD": {"library_path": str(library), "api_version": "1.3.0"}}
        )
    )
    if fault == "crashing":
        source = b"__attribute__((constructor)) void start(void) { __builtin_trap(); }"
        subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-o", library, "-"], input=source, check=True)
    with released.serve(VK_ICD_FILENAMES=str(manifest), **SOFTWARE_GPU) as server:
        assert "All on the CPU" in server.banner
        assert {"missing": "no GPU with a working driver", "crashing": "driver crashed"}[
            fault
        ] in server.banner
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)


@contextmanager
def lending(machine, port=0):
    command = [machine.program, "worker", "--port", str(port), "--threads", "1"]
    with subprocess.Popen(command, env=machine.env, stdout=subprocess.PIPE, text=True) as process:
        port = int(process.stdout.readline().rpartition(":")[2])
        (worker,) = psutil.Process(process.pid).children()
        wait_until(worker.net_connections)
        try:
            yield port, worker
        finally:
            process.terminate()


@pytest.mark.release
def test_two_workers_and_losing_one(released):
    with ExitStack() as stack:
        (first, _), (second, doomed) = (stack.enter_context(lending(released)) for _ in range(2))
        workers = f"workers = ['127.0.0.1:{first}', '127.0.0.1:{second}']"
        (released.home / "models.toml").write_text(f"[models.smollm2-135m-instruct]\n{workers}")
        server = stack.enter_context(released.serve("--rate-limit", 0))
        assert "All layers on RPC1 and RPC0" in server.banner
        released.assert_estimates_hold(RPC0=f"RPC0[127.0.0.1:{first}]", RPC1=f"RPC0[127.0.0.1:{second}]")
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)

        options = {"model": "default", "messages": JAPAN, "stream": True, "extra_body": {"ignore_eos": True}}
        with pytest.raises(openai.APIError, match="connection to a worker was lost"):
            for index, _ in enumerate(server.sdk.chat.completions.create(**options)):
                if index == 5:
                    doomed.kill()

        def answer():
            try:
                return server.post(max_tokens=1).text
            except httpx2.TransportError:
                return ""

        wait_until(lambda: f"The worker 127.0.0.1:{second} does not answer" in answer())
        stack.enter_context(lending(released, second))
        wait_until(lambda: server.http.get("/health").status_code == 200)
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)
