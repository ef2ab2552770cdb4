"""A model that says what a test tells it to, behind the real engine, parsers and server.

No trained model that runs here thinks or calls tools, so only its logits are made up.
"""

import asyncio
import logging
import threading
from collections import deque
from contextlib import ExitStack

import msgspec
import numpy as np
from granian.constants import Interfaces
from granian.server.embed import Server as EmbeddedGranian

from appliance.api.http import delivery
from appliance.api.sogni.chat_runs import read_chat
from appliance.engine.engine import Engine
from appliance.engine.llama.model import Model
from appliance.engine.loading.loaded import LoadedModel, load
from appliance.engine.stats import EngineStats
from appliance.server.front_ends import with_front_ends
from appliance.server.port_checks import claim
from appliance.service.services import Services
from appliance.service.startup import Startup
from appliance.store.home import Home
from appliance.store.reserve import reserve_file
from appliance.store.settings import load_settings
from tests.support.server import Clients, wait_until
from tests.support.tokens import tokenize_with_specials


class ScriptedContext:
    sequences, batch_size, ubatch_size = 8, 512, 512
    needs_checkpoints = is_recurrent = on_card = False

    def __init__(self, vocabulary, size, script, prompts):
        self.size, self.stats = size, EngineStats()
        self._vocabulary, self._script, self._prompts = vocabulary, script, prompts
        self._held = [[] for _ in range(self.sequences)]
        self._replies = {}

    def launch(self, chunks):
        self._rows = []
        for sequence, _, tokens, outputs, _ in chunks:
            self._held[sequence] += tokens
            if outputs:
                self._rows.append(self._logits(sequence))
        return True

    def collect(self):
        return self._rows

    def _logits(self, sequence):
        vocabulary, held = self._vocabulary, self._held[sequence]
        if sequence not in self._replies:
            # A grammar may already have begun the reply.
            start = max(len(job.prompt) for job in list(self.jobs) if held[: len(job.prompt)] == job.prompt)
            self._prompts.append(vocabulary.spell(held[:start]).decode())
            if self._script and callable(self._script[0]):
                reply = self._script[0](self._prompts[-1])
            else:
                reply = self._script.popleft() if self._script else ""
            self._replies[sequence] = (start, reply)
        start, reply = self._replies[sequence]
        if isinstance(reply, str):  # by what has been spelled, since a grammar may split it differently
            said = vocabulary.spell(held[start:])
            rest = (
                reply.encode()[len(said) :].decode(errors="ignore") if reply.encode().startswith(said) else ""
            )
            upcoming = tokenize_with_specials(vocabulary, rest)
        else:
            upcoming = reply[len(held) - start :]
        logits = np.full(vocabulary.size, -100, np.float32)
        logits[vocabulary.eos] = 0
        logits[upcoming[:1]] = 100
        return logits

    def earliest_cut(self, _sequence):
        return 0

    def cut(self, sequence, length):
        del self._held[sequence][length:]
        self._replies.pop(sequence, None)
        return True

    def reset(self):
        for sequence in range(self.sequences):
            self.cut(sequence, 0)

    def share(self, source, target):
        self._held[target] = list(self._held[source])


def hasten_keep_alives(monkeypatch):
    """Gives a function that blocks until streams have sent three more of them."""
    sent, keep_alive = [], delivery.Reply._keep_alive

    async def counted(reply, send):
        await keep_alive(reply, lambda message: sent.append(message) or send(message))

    def wait():
        wanted = len(sent) + 3
        wait_until(lambda: len(sent) >= wanted)

    monkeypatch.setattr(delivery, "KEEP_ALIVE_SECONDS", 0.02)
    monkeypatch.setattr(delivery.Reply, "_keep_alive", counted)
    return wait


class ScriptedServer(Clients):
    """Each generation says the next entry of `script`, and leaves its prompt in `prompts`.

    An entry that is a function stays, and makes each reply from its prompt.
    """

    def __init__(self, home, model):
        logging.getLogger("appliance").setLevel(logging.WARNING)  # importing an MCP server quiets the root
        self.script, self.prompts = deque(), []
        self.home = folder = Home.open(home)
        port = claim("127.0.0.1", 0)[1]
        settings = msgspec.structs.replace(load_settings(folder), port=port, rate_limit=0)
        self.services = Services(Startup(folder, settings, str(model)), read_chat, self._load)
        outcomes = []
        app = with_front_ends(self.services, outcomes.append)
        self._granian = EmbeddedGranian(app, port=port, interface=Interfaces.ASGI, log_enabled=False)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[self._granian.serve()], daemon=True
        )
        self._thread.start()
        assert wait_until(lambda: outcomes) == [None]
        self.connect(f"http://127.0.0.1:{port}", self.services.keys.ensure_owner(folder))

    def _load(self, fit, prefixes):
        if "chat" not in fit.entry.tasks:
            return load(fit, prefixes)
        entry, placement = fit.entry, fit.placement()
        resources = ExitStack()
        model = Model(entry.path, vocabulary_only=True)
        resources.callback(model.close)
        self.vocabulary = model.vocabulary
        context = ScriptedContext(model.vocabulary, placement.context, self.script, self.prompts)
        engine = Engine(context, model.vocabulary)
        context.jobs = engine._unfinished
        resources.callback(engine.close)
        return LoadedModel(entry, placement, engine, resources)

    def add_key(self, name):
        return self.services.keys.add(name)

    def will_say(self, *replies):
        self.script.clear()
        self.prompts.clear()
        self.script.extend(replies)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.sdk.close()
        self._loop.call_soon_threadsafe(self._granian.stop)
        self._thread.join(30)
        reserve_file(self.home.root).unlink(missing_ok=True)
