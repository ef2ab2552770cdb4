"""Whatever the engine saves or shares, the model must see the same context. On real llama.cpp."""

import asyncio

import pytest

pytestmark = pytest.mark.anyio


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


@pytest.mark.thorough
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


async def test_forced_tokens_are_decoded_together(rig):
    prompt, reply = rig.start + rig.text(90, rig.long) + rig.end, rig.text(91, 14)
    with rig.engine() as engine:
        rows, _ = await rig.follow(engine, prompt, reply, forced={0, 1, 2, 4, 5, 6, 7, 8, 11, 12})
        assert engine.stats.steps <= 4 + 2
    assert rig.distance((await rig.cold(prompt, reply))[[3, 9, 10, 13]], rows) < rig.noise
