"""Sharing, between two network namespaces."""

import json
import re
import socket
import ssl
from urllib.parse import urlsplit

import httpx2
import psutil
import pytest

from appliance.service.lan.addresses import is_loopback
from appliance.service.lan.certificates import certificate_for
from appliance.service.lan.server_search import find_shared
from appliance.store.home import Home
from tests.support.clients.terminal import Terminal, needs_tmux
from tests.support.hosts.lan import HERE, NEIGHBOUR, THERE, Lan, ip, on_a_lan, scan
from tests.support.server import COMMAND, HELLO, Server, environment, make_home, run, wait_until

pytestmark = [pytest.mark.posix, pytest.mark.thorough]
LONG = {"messages": HELLO, "stream": True, "ignore_eos": True, "max_tokens": 1500}


def beyond_loopback():
    """Every TCP listener and UDP socket of this namespace that the LAN could reach."""
    return {
        each.laddr
        for each in psutil.net_connections("inet")
        if (each.status == psutil.CONN_LISTEN or each.type == socket.SOCK_DGRAM)
        and not is_loopback(each.laddr.ip)
    }


class Device:
    def __init__(self, lan, url, address=THERE, verify=False):
        self._lan = lan
        transport = httpx2.HTTPTransport(local_address=address, verify=verify)
        self._http = httpx2.Client(base_url=url, transport=transport, timeout=60)

    def call(self, method, path, key=None, **body):
        headers = {"authorization": f"Bearer {key}"} if key else {}
        with self._lan.there():
            request = self._http.build_request(method, path, headers=headers, json=body or None)
            return self._http.send(request, stream="stream" in body)

    def pair(self, code):
        return self.call("POST", "/pair", code=code, name="Pixel")

    def is_shut_out(self):
        with self._lan.there(), socket.socket() as probe:
            return probe.connect_ex((self._http.base_url.host, self._http.base_url.port)) != 0


@on_a_lan
def test_a_phone_pairs_chats_and_is_shut_out_again(tmp_path):
    home = make_home(tmp_path / "home")
    (home / "models.toml").write_text("[models.smollm2-135m-instruct]\nthreads = 1")
    with Lan() as lan, Server(home, "--ctx", 4096) as server:
        url = f"https://{HERE}:{urlsplit(server.url).port}"
        phone, neighbour = Device(lan, url), Device(lan, url, NEIGHBOUR)
        assert beyond_loopback() == set() and phone.is_shut_out()

        link, _, code = scan(run("share", home=server.home).stdout).partition("#pair=")
        assert link == f"{url}/"
        with lan.there():
            assert [found.url for found in find_shared()] == [url.replace("https", "http")]

        assert [neighbour.pair("AAAAAAAA").status_code for _ in range(6)] == [401] * 5 + [429]
        assert neighbour.pair(code).status_code == 429
        key = phone.pair(code).json()["key"]
        assert phone.pair(code).status_code == 401
        assert "none (guest)" in server.command("keys", "list")
        assert phone.call("POST", "/v1/chat/completions", key, messages=HELLO, max_tokens=2).is_success
        for credential in (key, server.key):
            assert phone.call("GET", "/admin/keys", credential).status_code == 403
        assert "through sharing" in phone.call("GET", "/v1/models", server.key).text

        for name, address in (("local", "127.0.0.1"), ("doorbell", NEIGHBOUR)):
            server.http.post("/admin/keys", json={"name": name, "address": address}).raise_for_status()
        assert [each.call("GET", "/v1/models").status_code for each in (phone, neighbour)] == [401, 200]

        server.worker().kill()
        wait_until(lambda: _is_ready(server), 120)
        assert Device(lan, url).call("GET", "/v1/models", key).is_success

        unused = server.http.post("/admin/share").json()["code"]
        phone, streaming = Device(lan, url), Device(lan, url)
        assert phone.call("GET", "/health").is_success
        reply = streaming.call("POST", "/v1/chat/completions", key, **LONG | {"max_tokens": 150})
        server.http.delete("/admin/share").raise_for_status()
        assert server.http.get("/admin/status").json()["requests"], (
            "The reply ended too soon to show anything."
        )
        assert phone.is_shut_out()
        assert phone.call("GET", "/v1/models", key).status_code == 503  # on a connection that it had open
        *_, last, done = filter(None, reply.iter_lines())
        assert (json.loads(last[6:])["choices"][0]["finish_reason"], done) == ("length", "data: [DONE]")
        wait_until(lambda: not beyond_loopback())

        server.http.post("/admin/share").raise_for_status()
        assert phone.pair(unused).status_code == 401
        phone.call("POST", "/v1/chat/completions", key, **LONG).close()
        wait_until(lambda: not server.http.get("/admin/status").json()["requests"], 10)
        server.command("keys", "revoke", "Pixel")
        assert phone.call("GET", "/v1/models", key).status_code == 401
        assert server.command("share") == "Sharing is off."


@on_a_lan
def test_the_owners_certificate_is_used_instead(tmp_path):
    home, elsewhere = make_home(tmp_path / "home"), Home.open(tmp_path / "elsewhere")
    own, _ = certificate_for(elsewhere, HERE)
    files = f'tls_cert = "../elsewhere/tls/{HERE}.pem"\ntls_key = "../elsewhere/tls/private.key"'
    (home / "settings.toml").write_text(files)
    with Lan() as lan, Server(home):
        shown = run("share", home=home).stdout
        assert own.fingerprint in shown and "authority" not in shown and not (home / "tls").exists()
        link, _, code = scan(shown).partition("#pair=")
        phone = Device(lan, link, verify=ssl.create_default_context(cadata=own.authority_file))
        assert phone.call("GET", "/v1/models", phone.pair(code).json()["key"]).is_success


def _is_ready(server):
    try:
        return server.http.get("/health").is_success
    except httpx2.TransportError:
        return False


@on_a_lan
def test_where_sharing_is_refused_and_that_a_new_server_starts_without_it(tmp_path):
    def refusal(server, **body):
        response = server.http.post("/admin/share", json=body)
        assert response.is_client_error and not beyond_loopback()
        return response.json()["error"]["message"]

    home = make_home(tmp_path / "home")
    with Lan() as lan:
        with Server(home) as server:
            assert "not an address to share on" in refusal(server, address="0.0.0.0")
            with socket.create_server((HERE, urlsplit(server.url).port)):
                assert "already in use" in server.http.post("/admin/share").text
            ip(f"address del {HERE}/24 dev eth0")
            assert "on no network" in refusal(server)
            ip("address add 100.64.0.1/24 dev eth0")
            assert "the internet may reach it" in refusal(server)
            ip(f"address add {HERE}/24 dev eth0")
            for address in ("100.64.0.1", HERE):
                assert (
                    server.http.post("/admin/share", json={"address": address}).json()["address"] == address
                )
            assert {host for host, port in beyond_loopback() if port != 5353} == {HERE}
        with Server(home, "--host", "0.0.0.0") as server:
            assert server.http.get("/admin/share").json()["server_url"] is None
            invitation = server.http.post("/admin/share").json()
            phone = Device(lan, invitation["server_url"])
            key = phone.pair(invitation["code"]).json()["key"]
            assert "still serves the LAN" in server.command("share", "off")
            assert phone.call("GET", "/v1/models", key).is_success
        with Server(home, "--host", "0.0.0.0", "--port", port := urlsplit(server.url).port) as server:
            phone, plain = Device(lan, invitation["server_url"]), Device(lan, f"http://{HERE}:{port}")
            for credential in (key, server.key):  # though it has not been shared since it started
                assert phone.call("GET", "/v1/models", credential).is_success
            assert plain.call("GET", "/v1/models", key).json()["error"]["code"] == "https_required"
            assert plain.call("GET", "/v1/models", server.key).is_success
            assert plain.call("GET", "/pair").json()["https_port"] == port + 1
            server.http.post("/admin/keys", json={"name": "bell", "address": THERE}).raise_for_status()
            assert phone.call("GET", "/v1/models").is_success
        with Server(home, "--no-auth") as server:
            assert "--no-auth" in refusal(server)


@needs_tmux
@on_a_lan
def test_one_key_from_first_launch_pairs_a_phone_and_another_pc_finds_the_server(tmp_path):
    home = make_home(tmp_path / "home")
    with Lan() as lan, Terminal(tmp_path, COMMAND, environment(APPLIANCE_HOME=str(home))) as app:
        app.sees("● ready")
        app.press("F7")
        app.sees("Scan this")
        link, _, first = scan(app.screen()).partition("#pair=")
        phone = Device(lan, link)
        assert phone.pair(first).is_success
        app.sees("Paired: Pixel")

        variables = environment(APPLIANCE_HOME=str(tmp_path / "other"), APPLIANCE_API_KEY="not for strangers")
        for is_paired in (False, True):
            with lan.there(), Terminal(tmp_path, [*COMMAND, "chat", "--find"], variables) as other:
                if not is_paired:
                    other.sees("[y/N]")
                    assert re.search(r"Fingerprint: (\S+)", app.screen())[1] in other.screen()
                    other.press("y", "Enter")
                    other.sees("The pairing code")
                    other.press(scan(app.screen()).partition("#pair=")[2].lower(), "Enter")
                other.sees("● ready")
                assert "Keys F5" not in other.screen()

        app.press("Escape")
        app.sees("● ready, shared")
        app.press("F5")
        app.sees("guest to")
        app.press("F7")
        app.sees("Only this machine")
        assert phone.is_shut_out()
        assert "Pixel" in run("keys", "list", home=home).stdout
