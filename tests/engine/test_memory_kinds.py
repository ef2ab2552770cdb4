"""Whatever the engine saves or shares, the model must see the same context. On real llama.cpp."""

import asyncio
import random
from contextlib import closing, contextmanager

import numpy as np
import pytest

from appliance.engine.engine import Engine
from appliance.engine.job import End, Job, Sampling
from appliance.engine.llama.context import Context, ContextOptions
from appliance.engine.llama.model import Model
from tests.support import files, random_models

pytestmark = pytest.mark.anyio

# The mean difference in log probability that rounding explains. Quantized kernels differ by batch size.
KINDS = {
    "plain": (files.starter, 0.15),
    "window": (files.gemma, 0.15),
    "hybrid": (random_models.hybrid, 0.01),
}
WORDS = "the a river stone bird runs under over green cold old sings finds house and then quietly".split()  # noqa: SIM905


class Dictation:
    """Makes the engine follow given tokens, so that two runs stay comparable, and keeps its logits."""

    complete = False

    def __init__(self, tokens):
        self.tokens, self.rows, self._asked = list(tokens), [], False

    def advance(self, _token):
        accepted, self._asked = self._asked, False
        return accepted

    def mask(self, logits):
        self.rows.append(logits - np.logaddexp.reduce(logits))
        logits[:] = -np.inf
        logits[self.tokens[len(self.rows) - 1]] = 0
        self._asked = True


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
    def engine(self, size=2048, **options):
        with (
            closing(Context(self.model, ContextOptions(size, **options))) as context,
            closing(Engine(context, self.model.vocabulary)) as engine,
        ):
            yield engine

    async def follow(self, engine, prompt, reply, key="key"):
        dictation = Dictation(reply)
        job = Job(prompt=prompt, sampling=Sampling(max_tokens=len(reply)), key=key, constraint=dictation)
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


@pytest.fixture(scope="module", params=KINDS)
def rig(request):
    rig = Rig(request.param)
    yield rig
    rig.model.close()


async def test_the_comparison_notices_a_wrong_context(rig):
    tail, reply = rig.text(2, 10), rig.text(3, 4)
    one, other = [await rig.cold(rig.start + rig.text(seed, 60) + tail, reply) for seed in (0, 1)]
    assert rig.distance(one, other) > 2 * rig.noise


async def test_a_conversation_reuses_its_prefix(rig):
    system = rig.start + rig.text(0, rig.long) + rig.end
    question = system + rig.text(1, 20) + rig.end
    reply, answer = rig.text(2, 12), rig.text(3, 4)
    first = question + rig.text(4, 4)
    continued = first + reply + rig.end + rig.text(5, 10) + rig.end + rig.text(4, 4)
    # As when a template drops the thinking from an earlier reply.
    rewritten = question + rig.text(6, 9) + rig.end + rig.text(4, 4)
    neighbour = system + rig.text(7, 15) + rig.end + rig.text(4, 4)
    with rig.engine() as engine:
        assert (await rig.follow(engine, first, reply))[1] == 0
        for prompt, least in [
            (continued, len(first) + 11),
            (rewritten, len(question)),
            (neighbour, len(system)),
        ]:
            rows, cached = await rig.follow(engine, prompt, answer)
            assert cached >= least
            await rig.assert_as_cold(rows, prompt, answer)


async def test_a_batch_equals_each_alone(rig):
    sizes = [rig.long, 5, 40, 70]
    cases = [(rig.start + rig.text(10 + i, size), rig.text(20 + i, 6)) for i, size in enumerate(sizes)]
    with rig.engine() as engine:
        results = await asyncio.gather(*(rig.follow(engine, *case) for case in cases))
        assert engine.stats.steps < sum(len(reply) for _, reply in cases) + rig.long // 32
    for (rows, _), case in zip(results, cases, strict=True):
        await rig.assert_as_cold(rows, *case)


async def test_requests_that_arrive_together_share_their_prefix(rig):
    shared = rig.start + rig.text(30, rig.long)
    cases = [(shared + rig.text(31 + i, 8), rig.text(40 + i, 4)) for i in range(3)]
    with rig.engine(batch_size=64) as engine:
        results = await asyncio.gather(*(rig.follow(engine, *case) for case in cases))
        assert engine.stats.prefilled_tokens < len(shared) + 3 * 8 + 1
    await rig.assert_as_cold(results[-1][0], *cases[-1])


async def test_a_full_pool_pauses_requests_without_changing_them(rig):
    cases = [(rig.start + rig.text(50 + i, 30), rig.text(60 + i, 110)) for i in range(2)]
    with rig.engine(256) as engine:
        results = await asyncio.gather(*(rig.follow(engine, *case) for case in cases))
        assert engine.stats.pauses > 0
    await rig.assert_as_cold(results[-1][0], *cases[-1])


async def test_one_request_may_use_the_whole_context(rig):
    with rig.engine(256) as engine:
        await rig.follow(engine, rig.start + rig.text(70, 100), rig.text(71, 2))
        prompt, reply = (rig.start + rig.text(72, 250))[:250], rig.text(73, 6)
        rows, _ = await rig.follow(engine, prompt, reply)
    await rig.assert_as_cold(rows, prompt, reply)


async def test_a_prefix_survives_a_reply_longer_than_any_window(rig):
    prompt, answer = rig.start + rig.text(80, 40) + rig.end + rig.text(81, 4), rig.text(82, 4)
    with rig.engine(sequences=1, batch_size=64) as engine:
        await rig.follow(engine, prompt, answer)
        await rig.follow(engine, prompt + answer + rig.text(83, rig.long + 200), answer)
        rows, cached = await rig.follow(engine, prompt, answer)
    assert cached >= 40
    await rig.assert_as_cold(rows, prompt, answer)
