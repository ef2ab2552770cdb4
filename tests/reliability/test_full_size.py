"""An agent's conversation on a model of the default's full size, with default settings.

It needs 24 GB of RAM, 25 GB of disk and an idle machine. Random weights cost what trained ones do.
"""

import itertools
import json
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2
import pytest

from tests.service.test_read_once import words
from tests.support.models import full_size
from tests.support.server import Server, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.posix, pytest.mark.timeout(3 * 3600)]

PARAMETERS = {"properties": {"file": {"enum": ["a.py", "b.py"]}}, "required": ["file"]}
TOOLS = [{"type": "function", "function": {"name": "read", "parameters": PARAMETERS}}]
SYSTEM_WORDS, RESULT_WORDS, ROUNDS = 9000, 420, 2


class Agent:
    def __init__(self):
        self.messages = [{"role": "system", "content": words(0, SYSTEM_WORDS)}]
        self.prompt_tokens = 0

    def ask(self, server, label, **fields):
        """Returns how many tokens were read."""
        started = time.monotonic()
        body = {"messages": self.messages, "tools": TOOLS, "parallel_tool_calls": False, "sogni_tools": False}
        response = server.http.post("/v1/chat/completions", json=body | fields, timeout=None)
        reply = response.raise_for_status().json()
        self.messages.append(reply["choices"][0]["message"])
        self.prompt_tokens = reply["usage"]["prompt_tokens"]
        cached = reply["usage"]["prompt_tokens_details"]["cached_tokens"]
        print(
            f"{label}: {cached} of {self.prompt_tokens} cached, {time.monotonic() - started:.0f} s",
            flush=True,
        )
        return self.prompt_tokens - cached

    def turn(self, server, label, rounds=ROUNDS):
        """Returns how many tokens were read for the user's 20 words."""
        self.messages.append({"role": "user", "content": words(len(self.messages), 20)})
        counts = []
        for _ in range(rounds):
            counts.append(self.ask(server, label, tool_choice="required", max_tokens=60))
            (call,) = self.messages[-1]["tool_calls"]
            result = words(len(self.messages), RESULT_WORDS)
            self.messages.append({"role": "tool", "tool_call_id": call["id"], "content": result})
        counts.append(self.ask(server, label, max_tokens=24))
        assert max(counts[1:], default=0) < RESULT_WORDS + 100
        return counts[0]


def wait_for_rest(server):
    def is_resting():
        steps = server.metric("engine_steps_total")
        time.sleep(4)
        return server.metric("engine_steps_total") == steps

    wait_until(is_resting, 600)


def stream(server, key, begun, enough):
    """The seconds between one piece of a second client's reply and the next."""
    body = {"messages": [{"role": "user", "content": "Hi"}], "stream": True, "sogni_tools": False}
    url, times = f"{server.url}/v1/chat/completions", []
    with httpx2.stream("POST", url, json=body, headers={"api-key": key}, timeout=600) as response:
        for line in response.raise_for_status().iter_lines():
            if line.startswith("data: {") and json.loads(line[6:])["choices"][0]["delta"].get("content"):
                times.append(time.monotonic())
                begun.set()
            if enough.is_set():
                break
    return [later - earlier for earlier, later in itertools.pairwise(times)]


def memory(server):
    status = Path(f"/proc/{server.worker().pid}/status").read_text()
    return {name: 1024 * int(size) for name, size in re.findall(r"(VmHWM|RssAnon):\s+(\d+)", status)}


def test_an_agent_a_second_client_a_restart_and_game_mode(home):
    options, agent = ("--model", full_size.with_constructed_head(40)), Agent()
    with Server(home.root, *options) as server:
        agent.turn(server, "Turn 1")
        wait_for_rest(server)
        begun, enough = threading.Event(), threading.Event()
        with ThreadPoolExecutor() as threads:
            second = threads.submit(stream, server, server.add_key("second"), begun, enough)
            try:
                assert begun.wait(600)
                assert agent.turn(server, "Turn 2, beside a stream") <= 20 + 64
            finally:
                enough.set()
        wait_for_rest(server)
        gaps = sorted(second.result())
        print(f"The stream's {len(gaps)} gaps: median {gaps[len(gaps) // 2]:.1f} s, longest {gaps[-1]:.1f} s")
        first_run = memory(server)
        assert server.metric("engine_failed_steps_total") == 0
    with Server(home.root, *options) as server:
        assert agent.turn(server, "Turn 3, after a restart") <= 20 + 64
        assert agent.prompt_tokens > 12_000
        wait_for_rest(server)
        second_run = memory(server)
        server.command("pause")
        assert server.post().status_code == 503
        print(f"In game mode: {server.worker().memory_info().rss / 1e9:.1f} GB")
        server.command("resume")
        assert agent.turn(server, "After game mode", rounds=0) <= 20 + 64
    loaded = re.search(r"Loaded .*'RAM': (\d+).*", home.log.read_text())
    print(loaded[0], first_run, second_run, sep="\n")
    assert "A step failed" not in home.log.read_text()
