import asyncio
import itertools
from types import SimpleNamespace

import pytest

from appliance.engine.llama import runtime
from appliance.engine.llama.gpu import lost_devices
from appliance.engine.llama.gpu.devices import local_devices
from appliance.server import gpu_watch

pytestmark = pytest.mark.anyio


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(gpu_watch, "TICK_SECONDS", 0.001)
    yield
    runtime.device_lost.clear()


def cpu():
    return next(device.name for device in local_devices() if device.kind == "cpu")


def throw(_device):
    raise OSError("Windows Error 0xe06d7363")


async def restarts(*, on_gpu=True, slept=False, broken=False):
    """The CPU device stands for a GPU."""
    placement = SimpleNamespace(layers={cpu(): 1} if on_gpu else {})
    model = SimpleNamespace(placement=placement, broken=broken)
    ticks = []
    pool = SimpleNamespace(loaded=lambda: ticks.append(1) or [(None, model)])
    clock = itertools.count(step=3600 if slept else 1)
    watching = asyncio.create_task(gpu_watch.until_gpu_is_lost(pool, clock.__next__))
    while not (done := watching.done()) and len(ticks) < 5:
        await asyncio.sleep(0.001)
    watching.cancel()
    return done and watching.result() is None


async def test_a_device_that_still_works_is_kept():
    assert lost_devices.respond({cpu()})
    assert not await restarts(slept=True, broken=True)


async def test_a_device_is_tried_after_sleep_or_a_broken_engine_and_only_then(monkeypatch):
    monkeypatch.setattr(lost_devices, "_clear_a_buffer", throw)
    assert [await restarts(slept=True), await restarts(broken=True), await restarts()] == [True, True, False]


async def test_a_gpu_that_never_held_a_model_causes_no_restart():
    runtime.on_log(4, b"ggml_vulkan: device lost on Vulkan0\n", None)
    assert runtime.device_lost.is_set()
    assert not await restarts(on_gpu=False, slept=True)
