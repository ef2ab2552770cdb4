"""The URL guard, with an injected resolver and a loopback server of our own."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from appliance.errors import InvalidRequest, TooLarge
from appliance.media.input.url_fetcher import Fetcher, is_public
from appliance.store.settings import Settings

pytestmark = pytest.mark.anyio


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.hosts.append(self.headers["host"].partition(":")[0])
        targets = {
            "/away": f"http://other.test:{self.server.server_port}/",
            "/loop": "/loop",
            "/file": "file:///a",
        }
        self.send_response(302 if self.path in targets else 200)
        self.send_header("location", targets.get(self.path, ""))
        self.end_headers()
        self.wfile.write(b"content")

    def log_message(self, *_):
        pass


@pytest.fixture
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.hosts = []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


async def fetch(site, path="/", most=99, **settings):
    async def resolve(_host):
        return ["127.0.0.1"]

    return await Fetcher(Settings(**settings), resolve).fetch(
        f"http://camera.test:{site.server_port}{path}", most
    )


@pytest.mark.parametrize(("allowed", "words"), [(False, "sets remote_media"), (True, "private address")])
async def test_nothing_is_fetched_unless_it_is_allowed_and_public(site, allowed, words):
    with pytest.raises(InvalidRequest, match=words):
        await fetch(site, remote_media=allowed)
    assert not site.hosts


@pytest.mark.parametrize("listed", ["camera.test", "127.0.0.1"])
async def test_a_listed_host_is_fetched_at_the_checked_address(site, listed):
    assert await fetch(site, remote_media=True, remote_media_hosts=[listed]) == b"content"
    assert site.hosts == ["camera.test"]


@pytest.mark.parametrize(
    ("path", "words"), [("/away", "private address"), ("/loop", "redirects"), ("/file", "http or https")]
)
async def test_each_redirect_is_checked(site, path, words):
    with pytest.raises(InvalidRequest, match=words):
        await fetch(site, path, remote_media=True, remote_media_hosts=["camera.test"])
    assert set(site.hosts) == {"camera.test"}


async def test_the_size_is_bounded(site):
    with pytest.raises(TooLarge):
        await fetch(site, most=6, remote_media_hosts=["camera.test"])


def test_which_addresses_are_public():
    private = "10.0.0.1 127.1.2.3 169.254.1.1 100.64.0.1 0.0.0.0 224.0.0.1 ::1 :: fe80::1 fd00::1 fec0::1"
    disguised = "::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1::"
    assert not any(map(is_public, f"{private} {disguised}".split()))
    assert all(map(is_public, ["93.184.216.34", "2606:2800::1", "::ffff:93.184.216.34"]))
