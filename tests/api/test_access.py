import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx2
import jwt
import openai
import pytest

from appliance.access.throttle import MAX_FAILURES
from appliance.api.app import ROUTES
from tests.support.server import Server, run, wait_until


def get(server, path="/v1/models", **headers):
    return httpx2.get(server.url + path, headers={name.replace("_", "-"): v for name, v in headers.items()})


def status(server, key):
    return get(server, authorization=f"Bearer {key}").status_code


def each_route():
    for handler in ROUTES:
        for path in handler.paths:
            for method in handler.http_methods:
                yield method, "/".join("1" if "{" in part else part for part in path.split("/"))


def test_every_route_needs_a_key_and_every_admin_route_the_owners(server):
    with httpx2.Client(base_url=server.url) as client:
        statuses = {route: client.request(*route).status_code for route in each_route()}
        # The unguessable name of an asset or an upload is its key.
        assert {(*route, code) for route, code in statuses.items() if code != 401} == {
            ("GET", "/health", 200),
            ("POST", "/pair", 400),
            ("GET", "/pair", 200),
            ("GET", "/pair/appliance.crt", 404),
            ("GET", "/assets/1", 404),
            ("HEAD", "/assets/1", 404),
            ("PUT", "/uploads/1", 404),
            ("GET", "/", 200),
            ("GET", "/page/1", 404),
            *(("HEAD", path, 200) for path in ("/", "/api/hello", "/api/tags", "/api/version")),
        }
        admin = [route for route in statuses if route[1].startswith("/admin")]
        assert len(admin) > 20
        for key in (
            server.add_key("ordinary", "--rate-limit", 0),
            server.http.post("/v1/auth/tokens").json()["token"],
        ):
            assert {client.request(*route, headers={"api-key": key}).status_code for route in admin} == {403}


def test_bad_keys_are_throttled_and_no_key_is_written_anywhere(home):
    chosen = "a key that a person chose"
    with Server(home.root, APPLIANCE_API_KEY=chosen) as server:
        issued = server.add_key("issued")
        guesses = [f"ak-{n:08}-{'a' * 48}" for n in range(MAX_FAILURES + 1)]
        assert [status(server, key) for key in (*guesses, chosen, issued)] == [401] * MAX_FAILURES + [
            429,
            429,
            200,
        ]
        assert server.post(
            issued, messages=[{"role": "user", "content": f"{issued} {chosen}"}], max_tokens=1
        ).is_success
        assert server.post(issued, model=issued).status_code == 404
        seen = [get(server, path, api_key=issued).content for path in ("/metrics", "/v1/replay/records")]
    written = [path.read_bytes() for path in (*home.root.glob("logs/*"), *home.root.glob("appliance.db*"))]
    assert b"userRequest" in seen[1]
    assert not any(
        key.encode() in content for key in (issued, chosen, guesses[0]) for content in seen + written
    )


@pytest.mark.parametrize("header", ["api_key", "x_api_key"])
def test_other_headers_carry_a_key(server, header):
    assert get(server, **{header: server.key}).status_code == 200


def test_wrong_keys(server):
    for key in (server.key[:-1], server.key + "0", "eyJ.a.b", "x" * 5000, "' OR 1=1 --"):
        assert status(server, key) == 401
    assert get(server, authorization="Bearer é".encode("latin-1")).status_code == 401
    with pytest.raises(openai.AuthenticationError):
        server.sdk.with_options(api_key="wrong").models.list()


def test_keys_work_and_stop_without_a_restart(server):
    added = run("keys", "add", "tv [bold]", home=server.home)
    key = added.stdout.removesuffix("\n")
    assert status(server, key) == 200
    listing = run("keys", "list", home=server.home).stdout
    assert "tv [bold]" in listing
    assert key not in listing
    assert not any(key.encode() in path.read_bytes() for path in server.home.glob("appliance.db*"))
    assert run("keys", "revoke", "tv [bold]", home=server.home).returncode == 0
    assert "revoked" in get(server, api_key=key).text


def test_a_key_expires(server):
    key = server.add_key("guest", "--expires", "3s")
    assert status(server, key) == 200
    wait_until(lambda: "expired" in get(server, api_key=key).text)


def test_a_key_is_held_to_its_models(server):
    elsewhere = server.add_key("big only", "--model", "qwen3.5-35b-a3b-gguf-q4km")
    assert server.post(elsewhere).status_code == 403
    assert get(server, api_key=elsewhere).json()["data"] == []
    assert server.post(server.add_key("small only", "--model", "starter"), max_tokens=1).status_code == 200


def test_tokens(server):
    key = server.add_key("web")

    def mint(credential, **body):
        return httpx2.post(f"{server.url}/v1/auth/tokens", json=body, headers={"api-key": credential})

    token = mint(key).json()["token"]
    assert server.post(token, max_tokens=1).status_code == 200
    assert mint(token).status_code == 403
    assert mint(key, expires_in=10**9).status_code == 400
    claims = jwt.decode(token, options={"verify_signature": False})
    assert status(server, jwt.encode(claims, "k" * 32)) == 401
    assert status(server, jwt.encode(claims, None, "none")) == 401
    brief = mint(key, expires_in=1).json()["token"]
    wait_until(lambda: "expired" in get(server, api_key=brief).text)
    run("keys", "revoke", "web", home=server.home)
    assert status(server, token) == 401


def test_a_key_bound_to_an_address(server):
    server.add_key("speaker", "--address", "127.0.0.1")
    try:
        assert get(server).status_code == 200
        assert get(server, origin="https://stranger.example").status_code == 403
        assert status(server, "wrong") == 401
    finally:
        run("keys", "revoke", "speaker", home=server.home)
    assert get(server).status_code == 401


def test_a_limit_is_exact_under_concurrency(server):
    key = server.add_key("eager", "--rate-limit", 7)
    began = time.monotonic()
    with httpx2.Client(headers={"api-key": key}) as client, ThreadPoolExecutor(20) as threads:
        responses = list(threads.map(client.get, [f"{server.url}/v1/models"] * 40))
    granted = [response for response in responses if response.status_code == 200]
    assert sorted(int(r.headers["x-ratelimit-remaining-requests"]) for r in granted) == list(range(7))
    refused = server.post(key)
    assert (refused.status_code, refused.json()["error"]["code"]) == (429, "rate_limit_exceeded")
    assert 59 - (time.monotonic() - began) <= int(refused.headers["retry-after"]) <= 60
    assert refused.headers["x-ratelimit-limit-requests"] == "7"
    assert status(server, server.key) == 200


@pytest.mark.thorough
def test_the_servers_limit_covers_the_owner_and_survives_a_restart(home):
    options = {"APPLIANCE_API_KEY": "from-the-environment"}
    with Server(home.root, "--rate-limit", 2, **options) as server:
        started = time.monotonic()
        assert [server.http.get("/metrics").status_code for _ in range(4)] == [200] * 4
        assert [status(server, server.key) for _ in range(3)] == [200, 200, 429]
        unlimited = server.add_key("unlimited", "--rate-limit", 0)
        assert [status(server, unlimited) for _ in range(4)] == [200] * 4
        assert server.key not in server.banner
    with Server(home.root, "--rate-limit", 2, **options) as server:
        assert time.monotonic() - started < 60
        assert status(server, server.key) == 429


def test_cors(server):
    def preflight(origin):
        headers = {"origin": origin, "access-control-request-method": "POST"}
        headers["access-control-request-headers"] = "authorization,x-stainless-os"
        return httpx2.options(f"{server.url}/v1/chat/completions", headers=headers)

    allowed = preflight("https://app.example")
    assert allowed.status_code == 204
    assert allowed.headers["access-control-allow-origin"] == "https://app.example"
    assert "authorization" in allowed.headers["access-control-allow-headers"].lower()
    assert "access-control-allow-origin" not in preflight("https://stranger.example").headers
    assert (
        get(server, origin="https://app.example").headers["access-control-allow-origin"]
        == "https://app.example"
    )


def test_no_auth_refuses_foreign_hosts_and_origins(home):
    with Server(home.root, "--no-auth") as server:
        assert get(server).status_code == status(server, "made-up") == 200
        assert get(server, origin="http://localhost:3000").status_code == 200
        assert get(server, host="rebound.example").status_code == 403
        assert get(server, origin="https://stranger.example").status_code == 403
        assert get(server, origin="null").status_code == 403


@pytest.mark.parametrize(("path", "code"), [("/v1/chat/completions", 401), ("/nowhere", 404)])
def test_a_refusal_waits_for_the_body_so_that_the_connection_is_not_reset(server, path, code):
    def slowly():
        for _ in range(3):
            time.sleep(0.05)
            yield b" " * 100_000

    with closing(http.client.HTTPConnection(server.url.removeprefix("http://"))) as connection:
        for _ in range(2):
            connection.request("POST", path, slowly())
            response = connection.getresponse()
            assert (response.status, "error" in json.load(response)) == (code, True)
