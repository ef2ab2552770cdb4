"""A prefix that was saved and brought back must give what a cold run gives."""

import asyncio
import hashlib
import threading
from array import array
from contextlib import closing

import msgspec
import pytest

from appliance.engine.batching.slots import Slots
from appliance.engine.prefixes.prefix_cache import ModelPrefixes, PrefixCache
from appliance.engine.prefixes.snapshot import Snapshot
from appliance.store.disk_cache import open_cache
from tests.support.server import wait_until

pytestmark = pytest.mark.anyio

MB = 1 << 20


def opened(folder, ram=200 * MB, disk=200 * MB):
    return closing(PrefixCache(folder, ram, disk))


def prompts(rig):
    """Two conversations with one system prompt, and a reply."""
    system = rig.start + rig.text(0, max(rig.long, 150)) + rig.end
    return (
        len(system),
        [system + rig.text(seed, 12) + rig.end + rig.text(4, 4) for seed in (1, 2)],
        rig.text(3, 4),
    )


async def run(rig, store, prompt, reply, model="model", **options):
    with rig.engine(prefixes=ModelPrefixes(store, model)) as engine:
        return await rig.follow(engine, prompt, reply, **options)


@pytest.mark.parametrize("through", ["ram", "disk"])
async def test_a_prefix_outlives_its_engine(rig, tmp_path, through):
    shared, (first, second), reply = prompts(rig)
    with opened(tmp_path, disk=0 if through == "ram" else 200 * MB) as store:
        await run(rig, store, first, reply)
        if through == "ram":
            rows, cached = await run(rig, store, second, reply)
    if through == "disk":
        with opened(tmp_path, ram=0) as store:
            rows, cached = await run(rig, store, second, reply)
    assert cached >= shared
    await rig.assert_as_cold(rows, second, reply)


async def test_a_conversation_pushed_out_of_its_slot_comes_back(rig, tmp_path):
    _, (first, _), reply = prompts(rig)
    later = first + reply + rig.text(9, 6)
    with opened(tmp_path) as store, rig.engine(prefixes=ModelPrefixes(store, "model"), sequences=1) as engine:
        await rig.follow(engine, first, reply)
        await rig.follow(engine, rig.start + rig.text(7, 20), reply)
        rows, cached = await rig.follow(engine, later, reply)
    assert cached >= len(first)
    await rig.assert_as_cold(rows, later, reply)


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
@pytest.mark.parametrize("fault", ["flipped", "truncated", "deleted", "index", "another model"])
async def test_a_damaged_or_stale_entry_is_a_miss(rig, tmp_path, fault):
    _, (first, second), reply = prompts(rig)
    with opened(tmp_path) as store:
        await run(rig, store, first, reply)
    state = max(tmp_path.rglob("*.val"), key=lambda path: path.stat().st_size)
    data = state.read_bytes()
    if fault in ("flipped", "truncated"):
        state.write_bytes(data[:5000] + (b"\xff" * 8 + data[5008:] if fault == "flipped" else b""))
    elif fault == "deleted":
        state.unlink()
    elif fault == "index":
        (tmp_path / "cache.db").write_bytes(b"rubbish" * 999)
    with opened(tmp_path) as store:
        rows, cached = await run(
            rig, store, second, reply, model=fault if fault == "another model" else "model"
        )
    assert cached == 0
    await rig.assert_as_cold(rows, second, reply)


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
async def test_a_private_prefix_is_for_its_key_alone_and_stays_off_the_disk(rig, tmp_path):
    shared, (first, second), reply = prompts(rig)
    with opened(tmp_path) as store:
        await run(rig, store, first, reply, key="a", private=True)
        with rig.engine(prefixes=ModelPrefixes(store, "model")) as engine:
            assert (await rig.follow(engine, second, reply, key="a", private=True))[1] >= shared
            assert (await rig.follow(engine, second, reply, key="b", private=True))[1] == 0
    assert list(tmp_path.rglob("*.val")) == []


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
async def test_a_prefix_on_disk_is_for_its_key_alone_until_it_is_forgotten(rig, tmp_path):
    shared, (first, second), reply = prompts(rig)

    async def cached(key):
        with opened(tmp_path) as store:
            return (await run(rig, store, second, reply, key=key, private=True))[1]

    with opened(tmp_path) as store:
        for key in "ab":
            await run(rig, store, first, reply, key=key)
    assert (await cached("a") >= shared, await cached("c")) == (True, 0)
    (orphan := tmp_path / "left by a crash.val").touch()
    with opened(tmp_path) as store:
        store.forget("a".__eq__)
    assert (await cached("a"), await cached("b") >= shared, orphan.exists()) == (0, True, False)


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
async def test_a_prompt_that_is_forgotten_as_it_runs_is_kept_nowhere(rig, tmp_path):
    _, (first, _), reply = prompts(rig)
    with opened(tmp_path) as store, rig.engine(prefixes=ModelPrefixes(store, "model")) as engine:
        gate = threading.Event()
        engine._post(gate.wait)
        running = asyncio.create_task(rig.follow(engine, first, reply))
        while engine.idle:
            await asyncio.sleep(0)
        engine.forget()
        gate.set()
        await running
        assert (await rig.follow(engine, first, reply, private=True))[1] == 0
    assert list(tmp_path.rglob("*.val")) == []


def test_prompts_that_were_saved_without_an_owner_are_removed(tmp_path):
    tokens = array("i", range(1000, 1200)).tobytes()
    about = {"model": "model", "tokens": tokens, "earliest_cut": 0, "marks": [], "sizes": [], "checksum": 0}
    name = hashlib.sha256(encoded := msgspec.msgpack.encode(about)).hexdigest()
    with open_cache(tmp_path) as cache:
        cache.set(f"about:{name}", encoded)
    with opened(tmp_path) as store:
        assert store.models() == []
    assert not any(tokens[:32] in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_both_caps_hold(tmp_path):
    with opened(tmp_path, ram=3 * MB, disk=5 * MB) as store:
        for token in range(10):
            store.add(Snapshot("model", "key", array("i", [token] * 200), 0, [], [bytearray(MB)]))
            store._disk_thread.submit(int).result()
        kept = [
            [store.best("model", "key", [t] * 200, in_ram=ram)[1] == 200 for t in range(10)]
            for ram in (True, False)
        ]
    assert kept == [[False] * 7 + [True] * 3, [False] * 6 + [True] * 4]
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.val")) <= 5 * MB
    with opened(tmp_path, disk=0):
        assert list(tmp_path.rglob("*.val")) == []


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
@pytest.mark.parametrize(("ram", "disk", "copies"), [(1, 1, 0), (200 * MB, 1, 1), (1, 200 * MB, 2)])
async def test_no_copy_is_made_only_to_be_thrown_away(rig, tmp_path, monkeypatch, ram, disk, copies):
    """Three turns, with pauses. The disk wants the first, and whatever has room gets the last."""
    monkeypatch.setattr("appliance.engine.engine.SAVE_AFTER_SECONDS", 0.001)
    prompt, reply, added = rig.text(0, 800), rig.text(3, 1), []
    settled, settle = [], Slots.settle
    monkeypatch.setattr(
        Slots, "settle", lambda slots, slot: (settle(slots, slot), settled.append(len(slot.tokens)))
    )
    with opened(tmp_path, ram, disk) as store:
        monkeypatch.setattr(store, "add", lambda new, add=store.add: (added.append(new), add(new)))
        with rig.engine(prefixes=ModelPrefixes(store, "model")) as engine:
            for turn in range(3):
                await rig.follow(engine, prompt := prompt + reply + rig.text(turn, 40), reply)
                wait_until(lambda length=len(prompt): length in settled)  # noqa: B008
                store._disk_thread.submit(int).result()
        assert len(added) == copies
        assert not copies or store.best("model", "key", prompt, in_ram=False)[1] == len(prompt)


@pytest.mark.parametrize("rig", ["hybrid"], indirect=True)
async def test_a_slot_is_not_cleared_for_a_copy_that_does_not_fit(rig, tmp_path):
    prompt, reply = rig.text(0, 600), rig.text(3, 1)
    with opened(tmp_path, ram=1000) as store, rig.engine(prefixes=ModelPrefixes(store, "model")) as engine:
        await rig.follow(engine, prompt, reply, private=True)
        await rig.follow(engine, rig.text(1, 20), reply)
        assert (await rig.follow(engine, prompt + rig.text(2, 9), reply, private=True))[1] == len(prompt)


def test_a_write_that_was_put_off_is_made_at_the_end(tmp_path):
    with opened(tmp_path) as store:
        for size in (1000, 1050):
            store.add(Snapshot("model", "key", array("i", range(size)), 0, [], [bytearray(MB)]))
    with opened(tmp_path) as store:
        assert store.best("model", "key", [*range(1050)], in_ram=False)[1] == 1050
    assert len(list(tmp_path.rglob("*.val"))) == 2  # one's tokens, and its state


def test_a_request_that_comes_as_the_cache_closes_gets_a_miss(tmp_path):
    with opened(tmp_path, ram=1) as store:
        store.add(snapshot := Snapshot("model", "key", array("i", range(1000)), 0, [], [bytearray(MB)]))
    store.fetch(snapshot)
    assert snapshot.blobs is None
