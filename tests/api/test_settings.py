import httpx2
import pytest

from appliance.store.settings import load_settings
from tests.support.server import Server, wait_until


@pytest.mark.parametrize(
    "change",
    [
        {"port": 70000},
        {"rate_limit": -1},
        {"rate_limit": 10**30},
        {"rate_limit": None},
        {"record_replays": "no"},
        {"host": "example"},
        {"pause_for": ["a\nb"]},
        {"tls_key": "x"},
    ],
)
def test_a_bad_value_is_named_and_nothing_changes(server, change):
    def state():
        return server.http.get("/admin/settings").json(), (server.home / "settings.toml").read_bytes()

    before = state()
    response = server.http.patch("/admin/settings", json={"gpu_reserve_mb": 1} | change)
    assert (response.status_code, response.json()["error"]["param"]) == (400, *change)
    assert state() == before


@pytest.mark.thorough
def test_a_change_applies_at_once_outlives_a_crash_and_keeps_the_files_comments(home):
    def limit():
        try:
            return server.http.get("/v1/models").headers.get("x-ratelimit-limit-requests")
        except httpx2.TransportError:
            return None

    home.settings.write_text("# Mine\r\nmax_queue = 9 # short\r\n", "utf-16", newline="")
    with Server(home.root, "--rate-limit", 500) as server:
        worker = server.worker()
        change = {"rate_limit": 700, "port": 8123, "pause_for": ['a "b".exe', worker.name()]}
        assert server.http.patch("/admin/settings", json=change).json()["values"].items() >= change.items()
        assert limit() == "700"
        wait_until(lambda: server.http.get("/admin/status").json()["game_mode"])
        server.http.patch("/admin/settings", json={"pause_for": []})
        wait_until(lambda: not server.http.get("/admin/status").json()["game_mode"])
        worker.kill()
        assert wait_until(limit, 120) == "700"

        stored = load_settings(home)
        assert (stored.rate_limit, stored.port, stored.max_queue) == (700, 8123, 9)
        assert "# short" in home.settings.read_text()
        home.settings.write_text("port = = 1")
        assert "line 1" in server.http.patch("/admin/settings", json={"port": 1}).text
        assert home.settings.read_text() == "port = = 1"
    home.settings.unlink()
    with Server(home.root) as server:
        assert limit() == "60"
