"""A worker admits only the server that it was paired with. All is on loopback, or in a private network."""

import socket
import socketserver
import ssl
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import pytest

from appliance.engine.hardware import rpc_workers
from appliance.errors import ApplianceError
from appliance.store.home import Home
from appliance.system.network.tunnel import Tunnel, tls_context
from tests.support.hosts.lan import THERE, Lan, on_a_lan
from tests.support.server import COMMAND, Server, environment, make_home, run, wait_until

CODE, OTHER = "AAAA-BBBB-CCCC-DDDD-OOOO", "AAAA-BBBB-CCCC-DDDD-EEEE"


class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        while data := self.request.recv(1 << 16):
            self.server.heard += data
            self.request.sendall(data)
        self.server.ended.set()


@pytest.fixture
def guarded():
    """An echo stands for llama.cpp's port."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo) as raw:
        raw.heard, raw.ended, raw.daemon_threads = bytearray(), threading.Event(), True
        threading.Thread(target=raw.serve_forever, args=[0.01], daemon=True).start()
        listener = socket.create_server(("127.0.0.1", 0))
        raw.gate = Tunnel(listener, raw.server_address, inward=tls_context(CODE, listens=True)).address
        yield raw
        raw.shutdown()


def test_the_paired_end_is_carried_both_ways_and_its_leaving_too(guarded):
    listener, data = socket.create_server(("127.0.0.1", 0)), bytes(range(256)) * 20_000
    near = Tunnel(listener, guarded.gate, outward=tls_context(CODE, listens=False))
    with socket.create_connection(near.address, 60) as client, client.makefile("rb") as answers:
        threading.Thread(target=client.sendall, args=[data]).start()
        assert answers.read(len(data)) == data
    assert guarded.ended.wait(20)  # llama.cpp serves one client at a time


def test_another_program_on_the_servers_pc_cannot_use_its_pairing(guarded):
    listener = socket.create_server(("127.0.0.1", 0))
    near = Tunnel(listener, guarded.gate, outward=tls_context(CODE, listens=False))
    script = (
        f"import socket; s = socket.create_connection({near.address}); s.send(b'hello'); print(s.recv(9))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "b''\n"
    assert guarded.heard == b""


@pytest.mark.parametrize("client", ["plain", "no certificate", "another code"])
def test_nothing_of_anybody_else_reaches_the_raw_port(guarded, client):
    tls = (
        tls_context(OTHER, listens=False)
        if client == "another code"
        else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    )
    tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    with (
        socket.create_connection(guarded.gate, 60) as plain,
        suppress(ssl.SSLError, ConnectionError),
        plain if client == "plain" else tls.wrap_socket(plain) as connection,
    ):
        connection.sendall(b"hello, worker")
        while connection.recv(99):
            pass
    assert guarded.heard == b""


def test_pairing_says_what_is_wrong_and_forgives_typing(guarded, home):
    endpoint = "{}:{}".format(*guarded.gate)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for address, code, cause in [
            (endpoint, OTHER, "has another code. Run `appliance pair-worker"),
            (endpoint, "1234", "has 20 letters"),
            ("127.0.0.1", CODE, "HOST:PORT"),
            ("{}:{}".format(*guarded.server_address), CODE, "not a worker of this version"),
            ("{}:{}".format(*unused.getsockname()), CODE, "does not answer"),
        ]:
            with pytest.raises(ApplianceError, match=cause):
                rpc_workers.pair(home, address, code)
    assert not home.paired_workers.exists()
    rpc_workers.pair(home, endpoint, "aaaabbbb cccc-dddd-0000")
    assert CODE in home.paired_workers.read_text()


def test_a_code_lasts_until_a_new_one_is_asked_for(home):
    code = rpc_workers.own_code(home)
    assert rpc_workers.own_code(home) == code != rpc_workers.own_code(home, anew=True)


@contextmanager
def lending(lan, home):
    command = [*COMMAND, "worker", "--host", THERE, "--threads", "1", "--device", "CPU", "--home", home]
    with lan.there():
        process = subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True)
    with process:
        try:
            yield [process.stdout.readline() for _ in range(3)][-1].split()[1:]
        finally:
            process.kill()


@pytest.mark.posix
@pytest.mark.thorough
@on_a_lan
def test_a_model_runs_on_a_paired_worker_of_another_machine(tmp_path):
    home, endpoint = Home.open(make_home(tmp_path / "home")), f"{THERE}:50052"
    home.catalogue.write_text(f"[models.smollm2-135m-instruct]\nworkers = ['{endpoint}']\ncontext = 256")
    with Lan() as lan, lending(lan, tmp_path / "worker") as pairing:

        def listening():
            with lan.there():
                table = subprocess.check_output(["ss", "-Hltn"], text=True)
            return {line.split()[3].rpartition(":")[0] for line in table.splitlines()}

        wait_until(lambda: THERE in listening())
        assert listening() == {THERE, "127.0.0.1"}
        with pytest.raises(ApplianceError, match=f"not paired.*pair-worker {endpoint} CODE"):
            rpc_workers.lent_devices(home, endpoint)
        assert "Paired." in run(*pairing, home=home.root).stdout
        with Server(home.root) as server:
            assert "All layers on RPC0" in server.banner
            asked = [{"role": "user", "content": "What is the capital of Japan?"}]
            assert "Tokyo" in server.say(messages=asked, temperature=0, max_tokens=8)
