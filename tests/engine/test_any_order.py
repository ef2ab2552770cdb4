"""Whatever requests, hang-ups, faults and restarts come, in whatever order, on real llama.cpp:
every request ends, and its logits are those of a cold run.
"""

import asyncio
import random
from collections import Counter
from contextlib import ExitStack, aclosing, closing, suppress

import numpy as np
import pytest

from appliance.engine.drafting.speculator import Speculator
from appliance.engine.engine import Engine
from appliance.engine.job import End, Job, Sampling
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.context_options import ContextOptions
from appliance.engine.llama.heads.mtp import MtpContext
from appliance.engine.loading.warm_up import Rehearsal
from appliance.engine.prefixes.prefix_cache import ModelPrefixes, PrefixCache
from appliance.engine.stepper import StepOptions
from appliance.errors import ApplianceError, Unavailable
from tests.engine.drafting.heads import model_at
from tests.engine.rig import Dictation, Free
from tests.support.random_weights.tiny_models import END, FIRST_WORD, VOCABULARY

pytestmark = pytest.mark.anyio

POISON = 3  # a step that holds this token fails
NOISE = 0.02  # the largest difference in any log probability that rounding explains
SIZE = 1024  # the window's pool holds 256 or 512
HEADS = {"window": "window-head", "recurrent": "recurrent"}


class Scenario:
    """One seed's world. The seed fixes every request; only where threads meet is left to chance."""

    def __init__(self, model, head, seed, folder, seen):
        self.random = pick = random.Random(seed)
        self.model, self.head, self.folder, self.seen = model, head if seed % 2 else None, folder, seen
        self.options = ContextOptions(
            SIZE,
            pick.choice([1, 2, 4, 8]),
            pick.choice([32, 96]),
            threads=1,
            rollback=3 * (seed % 2),
            ubatch_size=32 if seed % 3 == 2 else None,
            spare_sequence=model.on_card and model.is_recurrent,
            reuses_graphs=not (model.on_card and self.head),  # as for any worker with two contexts
        )
        self.step_options = StepOptions(pick.choice([0, 100_000, 1 << 30]), pick.random() < 0.3)
        self.cache_bytes = pick.choice([(0, 0), (0, 1 << 26), (1 << 19, 1 << 26), (1 << 26, 1 << 26)])
        self.source = "model" if self.head else pick.choice(["lookup", None])
        self.prompts = [[*self.words(size), END] for size in (20, 150, 560)]
        self.tasks, self.answers, self.stack = [], [], ExitStack()
        self.start()

    def words(self, count):
        return self.random.choices(range(FIRST_WORD, VOCABULARY), k=count)

    def start(self):
        self.stack.close()
        store = self.stack.enter_context(closing(PrefixCache(self.folder, *self.cache_bytes)))
        context = (
            MtpContext(self.model, self.head, self.options)
            if self.head
            else Context(self.model, self.options)
        )
        if self.model.on_card:
            Rehearsal(context).keep_on_card(checkpoints=self.options.spare_sequence, timed=False)
        launch = context.launch

        def failing(chunks):
            had_room = launch(chunks)  # so that the step is half applied
            if any(POISON in chunk.tokens and not chunk.outputs > 1 for chunk in chunks):
                raise RuntimeError("poisoned")
            return had_room

        context.launch = failing
        drafter = context if self.head else None
        speculator = self.source and Speculator(
            context.is_recurrent, drafter, Free(self.source), context.rollback
        )
        self.stack.enter_context(closing(context))
        self.engine = Engine(
            context, self.model.vocabulary, ModelPrefixes(store, "m"), speculator, self.step_options
        )
        self.stack.callback(self.count, self.engine.stats)
        self.stack.enter_context(closing(self.engine))

    def count(self, stats):
        for name in ("pauses", "failed_steps", "drafted_tokens", "accepted_tokens", "read_ahead_tokens"):
            self.seen[name] += getattr(stats, name)

    def prompt(self):
        """An earlier one, whole or cut anywhere, and mostly with something after it."""
        pick = self.random
        earlier = pick.choice(self.prompts[-4:] if pick.random() < 0.6 else self.prompts)
        kept = pick.choice([len(earlier), len(earlier), len(earlier) - 5, pick.randint(1, len(earlier))])
        added = pick.choice([0, 3, 30, 30, 200])
        return earlier[: min(kept, SIZE - 330)] + ([*self.words(added), END, *self.words(2)] if added else [])

    def reply(self, prompt):
        """Runs that lookup or the counting model would guess, between ones that neither would."""
        pick, reply = self.random, []
        for _ in range(pick.choice([1, 2, 10])):
            at, word = pick.randrange(len(prompt)), pick.randrange(FIRST_WORD, VOCABULARY - 9)
            repeated = [token for token in prompt[at : at + 9] if token != END]
            reply += pick.choice([repeated, [*range(word, word + 9)]]) + self.words(1)
        return reply

    async def ask(self, prompt, reply, hang_up_after=None, **fields):
        dictation = Dictation(reply, ())
        job = Job(prompt=prompt, sampling=Sampling(max_tokens=len(reply)), constraint=dictation, **fields)
        outputs = []
        async with aclosing(self.engine.generate(job)) as stream:
            async for output in stream:
                outputs.append(output)
                if len(outputs) == hang_up_after:
                    return
        assert [token.id for token in outputs[:-1]] == reply
        assert outputs[-1] == End("length")
        self.answers.append((prompt, reply, np.array(dictation.rows)))
        self.seen["cached_tokens"] += job.cached_tokens

    def spawn(self, work):
        self.tasks.append(asyncio.create_task(work))

    async def request(self):
        pick, prompt = self.random, self.prompt()
        fields = {"key": pick.choice("abc"), "private": pick.random() < 0.15}
        fields["account"] = "" if fields["private"] else "a"  # most can reuse each other's prompts
        fields["marks"] = pick.choice([(), (pick.randint(1, len(prompt)),)])
        for _ in range(pick.choice([1, 1, 1, 2, 5])):
            reply = self.reply(prompt)
            self.spawn(self.ask(prompt, reply, pick.choice([None] * 5 + [1, 6]), **fields))
        self.prompts += [prompt, prompt + reply]

    async def read_ahead(self):
        async def read(job):
            with suppress(ApplianceError):  # a failed step ends it
                assert [output async for output in self.engine.generate(job)] == [End("stop")]

        self.prompts.append(prompt := self.prompt())
        replaces = self.random.choice([0, len(prompt)])
        sampling = Sampling(max_tokens=1)
        self.spawn(
            read(Job(prompt=prompt, sampling=sampling, key="a", background=True, replaces_from=replaces))
        )

    async def poison(self):
        async def fail(prompt):
            with pytest.raises(ApplianceError, match=r"engine failed|unloaded"):
                await self.ask(prompt, [FIRST_WORD], key="a")

        self.spawn(fail([*self.prompt(), POISON, FIRST_WORD]))

    async def run_a_little(self):
        until = self.engine.stats.steps + self.random.choice([1, 5, 20])
        await asyncio.sleep(0.001)
        while self.engine.stats.steps < until and not self.engine.idle:
            await asyncio.sleep(0.001)

    async def cancel(self):
        if self.tasks:
            self.tasks.pop(self.random.randrange(len(self.tasks))).cancel()

    async def finish(self):
        await asyncio.gather(*self.tasks)
        self.tasks.clear()

    async def forget(self):
        await asyncio.wrap_future(self.engine.forget())

    async def restart(self):
        await asyncio.to_thread(self.stack.close)
        for outcome in await asyncio.gather(*self.tasks, return_exceptions=True):
            if outcome and not isinstance(outcome, Unavailable):
                raise outcome
        self.tasks.clear()
        self.start()

    async def run(self, actions):
        weights = {self.request: 8, self.run_a_little: 6, self.finish: 4, self.read_ahead: 2}
        weights |= {self.cancel: 1, self.poison: 0.5, self.forget: 0.5, self.restart: 1}
        poisoned = False
        for action in self.random.choices([*weights], [*weights.values()], k=actions):
            await action()
            poisoned |= action == self.poison
            assert poisoned or not self.engine.stats.failed_steps, "it had to fall back to a cold decode"
        await self.finish()
        assert poisoned or not self.engine.stats.failed_steps


def cold_rows(context, prompt, reply):
    """With no engine: a batch at a time into an empty context."""
    context.reset()
    tokens, rows = prompt + reply[:-1], []
    for start in range(0, len(prompt) - 1, 64):
        context.decode([Chunk(0, start, tokens[start : min(start + 64, len(prompt) - 1)], 0)])
    for start in range(len(prompt) - 1, len(tokens), 16):
        part = tokens[start : start + 16]
        rows += [row - np.logaddexp.reduce(row) for row in context.decode([Chunk(0, start, part, len(part))])]
    return np.array(rows)


@pytest.fixture(scope="module", params=["attention", "window", "recurrent"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def cold(kind):
    with model_at(kind) as model, closing(Context(model, ContextOptions(SIZE, 1, threads=1))) as context:
        yield context


@pytest.fixture
def models(kind, card):
    with ExitStack() as stack:
        yield [name and stack.enter_context(model_at(name, card)) for name in (kind, HEADS.get(kind))]


def test_the_comparison_notices_one_wrong_token(cold):
    prompt, reply = [*range(FIRST_WORD, VOCABULARY)], [FIRST_WORD] * 3
    changed = [*prompt[:30], FIRST_WORD, *prompt[31:]]
    assert np.abs(cold_rows(cold, prompt, reply) - cold_rows(cold, changed, reply)).max() > 5 * NOISE


@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("seeds", "card"),
    [
        pytest.param(range(4), "CPU", id="quick"),
        pytest.param(range(4, 24), "CPU", id="more", marks=pytest.mark.thorough),
        pytest.param(range(24, 400), "CPU", id="long", marks=pytest.mark.slow),
        pytest.param(range(4), "card", id="on a card", marks=pytest.mark.thorough),
        pytest.param(range(4, 60), "card", id="long on a card", marks=pytest.mark.slow),
    ],
    indirect=["card"],
)
async def test_every_request_ends_with_the_logits_of_a_cold_run(models, cold, seeds, tmp_path):
    model, head = models
    seen, worst = Counter(), 0
    for seed in seeds:
        scenario = Scenario(model, head, seed, tmp_path / str(seed), seen)
        try:
            with scenario.stack:
                await asyncio.wait_for(scenario.run(40), 120)
            for prompt, reply, rows in scenario.answers:
                worst = max(worst, np.abs(cold_rows(cold, prompt, reply) - rows).max())
                assert worst < NOISE
        except BaseException as error:
            error.add_note(f"Seed {seed}")
            raise
        seen["replies"] += len(scenario.answers)
    print(dict(seen), f"The largest difference was {worst:.4f}.")
    assert min(seen.values()) > 0, seen
