"""Times one key's small requests while another sends the heaviest input of each kind. Use an idle machine."""

import argparse
import secrets
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import httpx2
import tomlkit

from appliance.access.keys import KeyStore
from appliance.bench.server_process import OwnServer
from appliance.store.conversations import MAX_BYTES, ConversationStore, SavedConversation, SavedMessage
from appliance.store.database import Database
from appliance.store.home import Home
from benchmarks.features.heavy_inputs import CHAT, HEARING, LOADS, SENTENCE, chat_body, sending
from benchmarks.setup import support_module

Probes = dict[str, Callable[[], httpx2.Response]]


def _prepare(home: Home) -> tuple[str, str]:
    """Returns the heavy key, whose saved chats nearly fill its quota, and the light one."""
    files, eyes = support_module("files"), support_module("models.projectors").projector(576, "gemma")
    models = {
        "chat": {"path": str(files.starter()), "projector": str(eyes), "context": 8192},
        "whisper": {"backend": "whisper", "path": str(files.whisper())},
        "voice": {"backend": "piper", "path": str(files.piper())},
        "vectors": {"path": str(support_module("models.minilm").embedder())},
    }
    catalogue = {"default": "chat", "search_other_apps": False, "models": models}
    home.catalogue.write_text(tomlkit.dumps(catalogue), "utf-8")
    with closing(Database(home.database)) as database:
        keys, chats = KeyStore(database), ConversationStore(database)
        heavy, light = keys.add("heavy"), keys.add("light")
        chat = SavedConversation(messages=[SavedMessage("user", SENTENCE * ((1 << 20) // len(SENTENCE)))])
        with database.transaction():
            for number in range((MAX_BYTES >> 20) - 1):
                chats.save(keys.named("heavy").id, str(number), chat)
    return heavy, light


def _probes(client: httpx2.Client) -> Probes:
    """Each text is new, so that no cache has it."""
    speech = support_module("inputs.samples").speech()
    return {
        "Chat": lambda: client.post(CHAT, json=chat_body(f"{secrets.token_hex(2)}. Say hello.")),
        "Dictation": lambda: client.post(HEARING, files={"file": speech}),
        "Attachment": lambda: client.post(CHAT, json=chat_body("Read it.", secrets.token_hex(5).encode())),
    }


def _times(probes: Probes, seconds: float) -> dict[str, list[float]]:
    """Of each in turn, in whole rounds, for at least this long."""
    times: dict[str, list[float]] = {name: [] for name in probes}
    end = time.monotonic() + seconds
    while not times["Chat"] or time.monotonic() < end:
        for name, probe in probes.items():
            started = time.perf_counter()
            probe().raise_for_status()
            times[name].append(time.perf_counter() - started)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmark.py fairness", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LOADS, default=[*LOADS], help="kinds of heavy input")
    parser.add_argument("--seconds", type=float, default=6, help="for which each is measured")
    options, missed = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as folder:
        heavy, light = _prepare(home := Home.open(Path(folder, "home")))
        with (
            OwnServer(home) as server,
            httpx2.Client(
                base_url=server.target.url, headers={"api-key": light}, timeout=300, trust_env=False
            ) as client,
        ):
            probes = _probes(client)
            _times(probes, 0)  # loads the models
            alone = {name: statistics.median(times) for name, times in _times(probes, 4).items()}
            limits = {name: 2 * seconds + 1 for name, seconds in alone.items()}
            print(f"| Beside | {' | '.join(probes)} | Heavy answers |\n{'|---' * (len(probes) + 2)}|")
            for title, row in (("Nothing", alone), ("The limit", limits)):
                print(f"| {title} | {' | '.join(f'{seconds:.2f} s' for seconds in row.values())} | |")
            for kind in options.only:
                load = LOADS[kind]()
                server.wait_until_idle()
                with sending(server.target.url, heavy, load, Path(folder)) as statuses:
                    slowest = {name: max(times) for name, times in _times(probes, options.seconds).items()}
                over = {name for name in probes if slowest[name] > limits[name]}
                missed += len(over)
                cells = [f"{slowest[name]:.2f} s{' (over)' * (name in over)}" for name in probes]
                answers = ", ".join(f"{count} of {status}" for status, count in Counter(statuses).items())
                print(f"| {kind} | {' | '.join(cells)} | {answers or 'none yet'} |", flush=True)
    sys.exit(f"{missed} times were over their limit." if missed else 0)


if __name__ == "__main__":
    main()
