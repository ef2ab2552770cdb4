"""Real llama.cpp on each kind of memory, and a way to compare two runs."""

import random
from contextlib import closing, contextmanager

import numpy as np

from appliance.engine.drafting.costs import Costs
from appliance.engine.engine import Engine
from appliance.engine.job import End, Job, Sampling
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.model import Model
from tests.support import files
from tests.support.random_weights import random_models, tiny_models

# The mean difference in log probability that rounding explains. Quantized kernels differ by batch size.
KINDS = {
    "plain": (files.starter, 0.15),
    "window": (tiny_models.gemma, 0.01),
    "hybrid": (random_models.hybrid, 0.01),
}
WORDS = "the a river stone bird runs under over green cold old sings finds house and then quietly".split()  # noqa: SIM905


class Dictation:
    """Makes the engine follow given tokens, so that two runs stay comparable, and keeps its logits."""

    complete = False

    def __init__(self, tokens, forced):
        """The tokens at the `forced` positions get no logits."""
        self.tokens, self.rows, self._forced, self._position, self._asked = tokens, [], forced, 0, False

    def advance(self, _token):
        accepted, self._asked = self._asked, False
        return accepted

    def take_forced(self, _most):
        start = self._position
        while self._position in self._forced:
            self._position += 1
        return self.tokens[start : self._position]

    def mask(self, logits):
        self.rows.append(logits - np.logaddexp.reduce(logits))
        logits[:] = -np.inf
        logits[self.tokens[self._position]] = 0
        self._position += 1
        self._asked = True


class Free(Costs):
    """So that drafting does not depend on this machine's timing."""

    def __init__(self, only):
        super().__init__()
        self._only = only

    def can_judge(self, _shape):
        return True

    def of(self, shape, _steps):
        return {self._only: 0.5, None: 1}.get(shape.source, 99)

    def of_going_back(self, *_):
        return 0


async def generate(engine, prompt, **sampling):
    job = Job(prompt=prompt, sampling=Sampling(**sampling), key="key")
    return [output.id async for output in engine.generate(job) if hasattr(output, "id")]


def _with_segments(parts):
    """A prompt may hold segments among its tokens."""
    tokens, segments = [], {}
    for part in parts:
        if not isinstance(part, int):
            segments[len(tokens)] = part
        tokens += [part] if isinstance(part, int) else part.tokens
    return {"prompt": tokens, "segments": segments}


class Rig:
    def __init__(self, kind):
        path, self.noise = KINDS[kind]
        self.kind = kind
        self.model = Model(path())
        self.end = [min(self.model.vocabulary.end_tokens)]
        self.start = [self.model.vocabulary.bos] if self.model.vocabulary.adds_bos else []
        self.long = 620 if kind == "window" else 120  # Gemma's window is 512

    def text(self, seed, count):
        return self.model.vocabulary.tokenize(" " + " ".join(random.Random(seed).choices(WORDS, k=count)))[
            :count
        ]

    @contextmanager
    def engine(self, size=2048, prefixes=None, speculator=None, **options):
        with (
            closing(Context(self.model, ContextOptions(size, **options))) as context,
            closing(
                Engine(context, self.model.vocabulary, prefixes, speculator and speculator(context))
            ) as engine,
        ):
            yield engine

    async def follow(self, engine, prompt, reply, key="key", private=False, forced=()):
        dictation = Dictation(reply, forced)
        job = Job(
            **_with_segments(prompt),
            sampling=Sampling(max_tokens=len(reply)),
            key=key,
            private=private,
            constraint=dictation,
        )
        outputs = [output async for output in engine.generate(job)]
        assert [token.id for token in outputs[:-1]] == reply
        assert outputs[-1] == End("length")
        return np.array(dictation.rows), job.cached_tokens

    async def cold(self, prompt, reply):
        with self.engine(sequences=1) as engine:
            return (await self.follow(engine, prompt, reply))[0]

    @staticmethod
    def distance(first, second):
        likely = np.argpartition(-first, 20)[:, :20]
        return np.abs(np.take_along_axis(first - second, likely, 1)).mean()

    async def assert_as_cold(self, rows, prompt, reply):
        assert self.distance(await self.cold(prompt, reply), rows) < self.noise
