"""Keys take turns at the work outside the engine."""

import asyncio
import contextvars
import os
import threading
import time

import psutil
import pytest

from appliance.errors import Unavailable
from appliance.media import process_pool
from appliance.media.process_pool import ProcessPool
from appliance.system.lanes import Lane, Threads, working_for


def for_key(key, function, *arguments):
    context = contextvars.copy_context()
    context.run(working_for.set, key)
    return context.run(function, *arguments)


def test_keys_take_turns_however_much_one_has_asked_for():
    threads, gate, order = Threads("test"), threading.Event(), []
    jobs = [for_key("a", threads.submit, gate.wait)]
    jobs += [for_key(key, threads.submit, order.append, key) for key in "aaaabbc"]
    gate.set()
    assert [job.exception(60) for job in jobs] == [None] * 8
    assert "".join(order) == "bcabaaa"


def test_one_key_cannot_take_every_place_or_fill_anothers_queue():
    lane = Lane("test", size=3, each=2, most=4)
    heavy = [for_key("a", lane.ask) for _ in range(4)]
    with pytest.raises(Unavailable, match="queue for test is full"):
        for_key("a", lane.ask)
    light = [for_key("b", lane.ask) for _ in range(2)]
    assert [turn.done() for turn in heavy + light] == [True, True, False, False, True, False]
    lane.leave(light[0])
    assert (light[1].done(), heavy[2].done()) == (True, False)


@pytest.mark.anyio
async def test_whoever_leaves_the_queue_or_a_turn_frees_it():
    lane = Lane("test")

    async def hold():
        async with lane.turn():
            await asyncio.Event().wait()

    tasks = [asyncio.create_task(hold()) for _ in range(3)]
    await asyncio.sleep(0)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert lane.ask().done()


def test_a_call_that_is_cancelled_never_runs_and_one_that_is_too_late_is_refused():
    threads, gate, ran = Threads("test"), threading.Event(), []
    threads.submit(gate.wait)
    assert threads.submit(ran.append, 1).cancel()
    gate.set()
    threads.submit(ran.append, 2).result(60)
    gate.clear()
    threads.submit(gate.wait)
    late = [threads.submit(ran.append, 3) for _ in range(2000)]
    threads.shutdown(wait=False)
    gate.set()
    assert all(isinstance(job.exception(60), Unavailable) for job in late)
    assert ran == [2]


def priority():
    return psutil.Process().nice()


def work_until_priority_is_not(usual):
    while priority() == usual:
        sum(range(10_000))
    return os.getpid()


@pytest.mark.anyio
async def test_a_long_job_loses_its_priority_and_its_process_serves_no_other_key(monkeypatch):
    pool = ProcessPool("test", priority="falling")
    try:
        with monkeypatch.context() as patch:
            patch.setattr(process_pool, "LONG_SECONDS", 0)
            working_for.set("heavy")
            lowered = await pool.run(work_until_priority_is_not, priority())
        assert await pool.run(os.getpid) == lowered
        working_for.set("light")
        assert await pool.run(os.getpid) != lowered
        with pytest.raises(TimeoutError):
            await pool.run(time.sleep, 600, seconds=0.01)
    finally:
        working_for.set("")
        await pool.rest()


@pytest.mark.anyio
@pytest.mark.parametrize(
    "files", [[bytes(process_pool.LARGE_BYTES + 1)], [b"one", b"two"]], ids=["large", "many"]
)
async def test_heavy_jobs_have_a_low_priority_from_the_start(monkeypatch, files):
    monkeypatch.setattr(process_pool, "LONG_SECONDS", 1e9)
    pool = ProcessPool("test", priority="falling")
    try:
        assert await pool.run(priority_for, b"small") == priority()
        lowered = await asyncio.gather(*(pool.run(priority_for, file, priority()) for file in files))
        assert priority() not in lowered
    finally:
        await pool.rest()


def priority_for(_file, usual=None):
    work_until_priority_is_not(usual)
    return priority()
