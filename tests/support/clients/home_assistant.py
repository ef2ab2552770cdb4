"""The real Home Assistant: installed once in the user's cache, and driven by its REST and WebSocket APIs.

It calls home and announces itself, so it starts only where there is nothing but loopback: see `isolated`.
Debian only. `python -m tests.support.clients.home_assistant` installs it.
"""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import time

import httpx2
from websockets.sync.client import connect

from bootstrap.debian_packages import unpack_debian
from tests.support import installs
from tests.support.hosts.isolated import clean_environment, require_isolation

VERSION = "2026.12.2"
FOLDER = installs.FOLDER / "home-assistant"
URL = "http://127.0.0.1:8123"
_PYTHON = "python3.14"
_PACKAGE = FOLDER / "environment/lib" / _PYTHON / "site-packages/homeassistant"
_INTEGRATIONS = """
ollama llama_cpp litellm conversation ai_task demo frontend analytics backup hardware usb
wyoming assist_pipeline zeroconf stt tts
"""
_CONFIGURATION = """
homeassistant:
  time_zone: UTC
  country: US
api:
config:
conversation:
media_source:
demo:
"""


def _unpack_python(root, patchelf):
    """Newer than a stable Debian has. It runs on the C library that comes with it."""
    unpack_debian(root, [_PYTHON], [f"{_PYTHON}-venv", f"lib{_PYTHON}-dev", "libstdc++6"], "forky")
    python, libraries = root / "usr/bin" / _PYTHON, root / "usr/lib/x86_64-linux-gnu"
    loader = ["--set-interpreter", libraries / "ld-linux-x86-64.so.2"]
    subprocess.run([patchelf, *loader, "--force-rpath", "--set-rpath", libraries, python], check=True)
    headers = root / "usr/include" / _PYTHON / "x86_64-linux-gnu"  # for the packages that compile
    headers.mkdir()
    (headers / _PYTHON).symlink_to(root / "usr/include/x86_64-linux-gnu" / _PYTHON)
    return python


def _requirements(components):
    waiting, manifests = _INTEGRATIONS.split(), {}
    while waiting:
        if (name := waiting.pop()) not in manifests:
            manifests[name] = manifest = json.loads((components / name / "manifest.json").read_text())
            waiting += manifest.get("dependencies", []) + manifest.get("after_dependencies", [])
    return sorted({each for manifest in manifests.values() for each in manifest.get("requirements", [])})


def _install(folder, _):
    folder.mkdir(parents=True)
    tools, environment = folder / "tools", folder / "environment"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--target", tools, "uv", "patchelf"], check=True
    )
    python = _unpack_python(folder / "python", tools / "bin/patchelf")
    subprocess.run([tools / "bin/uv", "venv", "-q", "-p", python, environment], check=True)
    pip = [tools / "bin/uv", "pip", "install", "-q", "--compile-bytecode", "-p", environment]
    subprocess.run([*pip, f"homeassistant=={VERSION}", "imageio-ffmpeg"], check=True)
    ffmpeg = next(environment.glob("lib/*/site-packages/imageio_ffmpeg/binaries/ffmpeg-*"))
    (environment / "bin/ffmpeg").symlink_to(ffmpeg)  # it converts speech with that
    subprocess.run(
        [*pip, *_requirements(_PACKAGE / "components"), "-c", _PACKAGE / "package_constraints.txt"],
        env=os.environ | {"CFLAGS": "-O0", "CXXFLAGS": "-O0"},
        check=True,
    )


def install():
    """It needs a network, so call it before going where there is none."""
    installs.install_once(FOLDER.name, f"{VERSION} {_INTEGRATIONS}", _install)


def by_labels(typed, domain, step, subentry=None):
    """A form's fields, from the labels that its page shows."""
    texts = json.loads((_PACKAGE / "components" / domain / "translations/en.json").read_text())
    labels = (texts["config_subentries"][subentry] if subentry else texts["config"])["step"][step]["data"]
    names = {label: name for name, label in labels.items()}
    return {names[label]: value for label, value in typed.items()}


class HomeAssistant:
    """A new house with the demo's devices, and its first user. `configuration` is added YAML."""

    def __init__(self, folder, configuration=""):
        require_isolation()
        (folder / "media").mkdir(parents=True)
        (folder / "configuration.yaml").write_text(_CONFIGURATION + configuration)
        self.log = folder / "output.log"
        self.http = httpx2.Client(base_url=URL, timeout=300)
        self._ids = itertools.count(1)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.http)
            command = ["hass", "-c", folder, "--skip-pip"]
            variables = clean_environment(folder, FOLDER / "environment/bin")
            output = stack.enter_context(self.log.open("wb"))
            self.process = stack.enter_context(
                subprocess.Popen(command, stdout=output, stderr=output, env=variables)
            )
            stack.callback(self.process.kill)
            self._sign_in()
            self.socket = stack.enter_context(connect(f"ws{URL[4:]}/api/websocket", max_size=None))
            self.receive()
            self.socket.send(json.dumps({"type": "auth", "access_token": self.token}))
            assert self.receive()["type"] == "auth_ok"
            self._stack = stack.pop_all()

    def wait_for(self, condition, seconds=240):
        """Slowly, since each question costs it CPU."""
        deadline = time.monotonic() + seconds
        while True:
            with contextlib.suppress(httpx2.TransportError):
                if result := condition():
                    return result
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()[-4000:]
            time.sleep(0.5)

    def _sign_in(self):
        self.wait_for(lambda: self.http.get("/api/onboarding").is_success)
        user = {"name": "Owner", "username": "owner", "password": "only a test", "language": "en"}
        code = self.post("/api/onboarding/users", client_id=URL, **user)["auth_code"]
        grant = {"grant_type": "authorization_code", "code": code, "client_id": URL}
        self.token = self.http.post("/auth/token", data=grant).json()["access_token"]
        self.http.headers["authorization"] = f"Bearer {self.token}"
        self.wait_for(lambda: self.get("/api/config")["state"] == "RUNNING")

    def get(self, path):
        return self.http.get(path).raise_for_status().json()

    def post(self, path, **body):
        response = self.http.post(path, json=body)
        assert response.is_success, f"{response.text}\n{self.log.read_text()[-4000:]}"
        return response.json()

    def receive(self):
        """The next WebSocket message, such as an event of a pipeline."""
        return json.loads(self.socket.recv(300))

    def command(self, kind, **fields):
        """The result of a WebSocket command. Events that come before it are dropped."""
        number = next(self._ids)
        self.socket.send(json.dumps({"id": number, "type": kind} | fields))
        while (message := self.receive())["id"] != number or message["type"] != "result":
            pass
        assert message["success"], message
        return message["result"]

    def _fill(self, flows, handler, forms):
        step = self.post(flows, handler=handler)
        for form in forms:
            step = self.post(f"{flows}/{step['flow_id']}", **form)
        assert step["type"] == "create_entry", step
        return step

    def add_integration(self, domain, *forms):
        """Fills in each form of its set-up, and returns the entry's id."""
        return self._fill("/api/config/config_entries/flow", domain, forms)["result"]["entry_id"]

    def add_subentry(self, entry_id, kind, *forms):
        """Such as a "conversation" or an "ai_task_data"."""
        self._fill("/api/config/config_entries/subentries/flow", [entry_id, kind], forms)

    def entity(self, entry_id, domain):
        """The id of an integration's entity, once it is there."""

        def found():
            for entity in self.command("config/entity_registry/list"):
                name = entity["entity_id"]
                if entity["config_entry_id"] == entry_id and name.startswith(f"{domain}."):
                    return self.state(name) not in (None, "unavailable") and name
            return None

        return self.wait_for(found)

    def state(self, entity_id):
        return self.http.get(f"/api/states/{entity_id}").json().get("state")

    def converse(self, agent, text, conversation_id=None):
        """What the agent says, and the conversation's id."""
        earlier = {"conversation_id": conversation_id} if conversation_id else {}
        result = self.post("/api/conversation/process", agent_id=agent, text=text, **earlier)
        return result["response"]["speech"]["plain"]["speech"], result["conversation_id"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()


if __name__ == "__main__":
    install()
