"""32 clients at once, on loopback. The first quarter of the time is warm-up."""

import json
import multiprocessing
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import httpx2
import pytest
import tomlkit

from tests.reliability import traffic
from tests.support.models import minilm
from tests.support.random_weights import random_models, tiny_models
from tests.support.server import Server, wait_until
from tests.tools.conftest import MCP_COMMAND

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CI is Linux")


def probe_health(url, seconds):
    """It runs in a process of its own, so that the clients' threads do not delay it."""
    delays, until = [], time.monotonic() + seconds
    with httpx2.Client(base_url=url) as client:
        while time.monotonic() < until:
            delays.append(client.get("/health").raise_for_status().elapsed.total_seconds())
            time.sleep(0.1)
    return delays


def crowd(server):
    homes = [server.add_key(f"home{number}") for number in range(4)]
    for number in range(4):
        server.command("keys", "grant", f"home{number}", "house")
    roles = [(server.add_key("polite"), [traffic.polite]), (server.key, [traffic.model_switch])]
    roles += [(server.add_key("greedy"), [traffic.greedy])] * 10
    roles += [(key, traffic.MIXED) for key in homes] * 5
    issued = set()
    return [(traffic.Client(server.url, key, n, issued), kinds) for n, (key, kinds) in enumerate(roles)]


def load(server, clients, seconds):
    """The delays of /health, and the worker's resident megabytes each second."""
    worker, memory = server.worker(), []
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning) as prober, ThreadPoolExecutor(len(clients)) as threads:
        prober.submit(probe_health, server.url, 0).result()  # it takes seconds to start
        until = time.monotonic() + seconds
        delays = prober.submit(probe_health, server.url, seconds)
        for client, kinds in clients:
            threads.submit(client.run, kinds, until)
        while time.monotonic() < until:
            memory.append(worker.memory_info().rss / 1e6)
            time.sleep(1)
    return delays.result(), memory


def at_rest(server):
    """Threads, and descriptors other than connections, with only the default model loaded."""
    wait_until(lambda: not server.http.get("/admin/status").json()["requests"])
    for model in traffic.OTHER_MODELS:
        server.http.post("/admin/models/unload", json={"model": model})
    wait_until(lambda: server.metric("engine_running") + server.metric("engine_waiting") == 0)
    worker = server.worker()
    connections = worker.net_connections()
    assert len(connections) <= 40  # each client keeps one open
    return worker.num_threads(), worker.num_fds() - len(connections)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "minutes", [pytest.param(1, marks=pytest.mark.thorough), pytest.param(20, marks=pytest.mark.slow)]
)
def test_soak(home, minutes):
    models = {"hybrid": {"path": str(random_models.hybrid())}, "minilm": {"path": str(minilm.embedder())}}
    for name in ("window", "recurrent"):  # each with a prediction head
        models[name] = {"path": str(tiny_models.path(name)), "context": 4096, "threads": 1}
    models["window"]["draft"] = "window-head"
    models["window-head"] = {"path": str(tiny_models.path("window-head"))}
    home.catalogue.write_text(tomlkit.dumps({"models": models}))
    home.tools.write_text(f"[mcp.house]\ncommand = {json.dumps(MCP_COMMAND)}\nonly = ['temperature']")
    home.settings.write_text("max_queue = 24\nram_cache_mb = 128\ndisk_cache_mb = 256")  # these fill early
    with Server(home.root, "--rate-limit", 100_000, "--ctx", 4096) as server:
        clients, worker = crowd(server), server.worker()
        early_delays, _ = load(server, clients, 15 * minutes)
        before = at_rest(server)
        delays, memory = load(server, clients, 45 * minutes)
        after = at_rest(server)
        assert worker.is_running()
    delays, third = sorted(early_delays + delays), len(memory) // 3
    first, last = statistics.median(memory[:third]), statistics.median(memory[-third:])
    polite = clients[0][0].waits
    greedy = [wait for client, kinds in clients if kinds == [traffic.greedy] for wait in client.waits]
    print(dict(sum((client.counts for client, _ in clients), Counter())))
    print(f"Threads and descriptors: {before}, then {after}. Memory: {first:.0f} MB, then {last:.0f} MB.")
    print(f"Polite key: median {statistics.median(polite):.1f} s, worst {max(polite):.1f} s.")
    print(f"Greedy key: median {statistics.median(greedy):.1f} s.")
    print(f"/health, {len(delays)} times: median {1000 * statistics.median(delays):.1f} ms, worst five:")
    print([round(1000 * delay) for delay in delays[-5:]])
    assert not [fault for client, _ in clients for fault in client.faults]
    assert "unexpectedly" not in home.log.read_text()
    assert "A step failed" not in home.log.read_text()
    if minutes > 1:  # a short run never warms up, and CI's machine may be busy
        assert after[0] - before[0] <= 2
        assert after[1] - before[1] <= 6
        assert last < 1.05 * first
        assert max(polite) < statistics.median(greedy)
        assert delays[-1] < 0.1
