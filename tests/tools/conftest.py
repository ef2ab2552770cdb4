import json
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from appliance.server.port_checks import claim
from tests.support.peers import mcp_server
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import wait_until

MCP_COMMAND = [sys.executable, mcp_server.__file__]


class Echo(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        self.server.seen.append((self.command, self.path, self.headers.get("x-note"), body))
        self.send_response({"/rooms/broken": 500, "/rooms/moved": 302}.get(self.path.partition("?")[0], 200))
        self.send_header("location", "/elsewhere")
        self.end_headers()
        self.wfile.write(b"Done.")

    do_POST = do_DELETE = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture(scope="package")
def endpoint():
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        server.seen = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="package")
def remote_mcp():
    port = claim("127.0.0.1", 0)[1]
    with subprocess.Popen([*MCP_COMMAND, str(port)]) as process:
        try:
            wait_until(lambda: accepts(port), 60)
            yield f"http://127.0.0.1:{port}/mcp"
        finally:
            process.kill()


@pytest.fixture(scope="package")
def house(tmp_path_factory, endpoint, remote_mcp):
    """A scripted Qwen with real tools of every kind."""
    home = tmp_path_factory.mktemp("house")
    url = f"http://127.0.0.1:{endpoint.server_port}"
    (home / "tools.toml").write_text(f"""
        max_rounds = 3

        [mcp.house]
        command = {json.dumps(MCP_COMMAND)}
        env = {{ HOUSE_NAME = "ours" }}
        timeout = 3

        [mcp.shed]
        url = "{remote_mcp}"
        only = ["temperature"]

        [mcp.missing]
        command = ["no-such-program"]

        [http.lights]
        description = "Switch the lights of a room."
        url = "{url}/rooms/{{room}}?fixed=1"
        headers = {{ X-Note = "by {{who}}" }}
        parameters.properties = {{ room.type = "string", who.type = "string", level.type = "string" }}
        parameters.required = ["room", "who"]

        [http.erase_recordings]
        description = "Erase the recordings."
        method = "DELETE"
        url = "{url}/recordings"
        intent = ["delete"]
        parameters.properties.which.type = "string"

        [http.announce]
        description = "Say something aloud."
        method = "POST"
        url = "{url}/say"
        parameters.properties.text.type = "string"
    """)
    model = random_models.hybrid()
    (home / "models.toml").write_text(
        f"[models.qwen]\npath = {json.dumps(str(model))}\ncontext = 16384\nrope_scale = 4"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("APPLIANCE_API_KEY", "a secret")
        with ScriptedServer(home, "qwen") as running:
            yield running


def call(name, /, **arguments):
    """As Qwen writes one."""
    values = {key: value if isinstance(value, str) else json.dumps(value) for key, value in arguments.items()}
    parameters = "".join(f"<parameter={key}>\n{value}\n</parameter>\n" for key, value in values.items())
    return f"<tool_call>\n<function={name}>\n{parameters}</function>\n</tool_call>"


def offered(server):
    """The names of the tools in the latest first prompt."""
    listing = server.prompts[0].partition("<tools>\n")[2].partition("\n</tools>")[0]
    return [json.loads(line)["function"]["name"] for line in listing.splitlines()]


def run_one(server, name, say="Go on.", **arguments):
    server.will_say(call(name, **arguments), "Finished.")
    reply = server.chat(messages=[{"role": "user", "content": say}])
    assert reply["choices"][0]["message"]["content"] == "Finished."
    (result,) = reply["sogni_tool_results"]
    return result
