"""The life of a job: queueing, progress, results, failures and cancelling."""

import asyncio
import subprocess
import sys
import tempfile
from pathlib import Path

import anyio
import pytest

from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.generation.backend import MediaParams
from appliance.media.generation.comfyui import client, queued_job
from appliance.media.generation.comfyui.backend import ComfyUI
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry
from tests.support.peers.comfy import ComfyDouble, node_error

pytestmark = pytest.mark.anyio


class Bench:
    def __init__(self, double, folder):
        self.double, self.folder, self.heard = double, folder, []
        self.config = {"backend": "comfyui", "url": double.url}
        double.respond = lambda graph: ("video_00001_.mp4", b"the clip")

    def entry(self, **config):
        return ModelEntry("model", ModelConfig(**self.config | config), self.folder, None, "", {})

    async def make(self, workflow="ltx-video", task="video", **fields):
        params = MediaParams(task=task, **{"prompt": "a cat", "seed": 7} | fields)
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        self.last = await ComfyUI().make(
            self.entry(workflows={task: str(workflow)}), params, folder, self.heard.append
        )
        return self.last.path

    async def stalled(self):
        self.double.flowing.clear()
        count = len(self.double.queue)
        job = asyncio.create_task(self.make())
        await until(lambda: len(self.double.queue) > count)
        return job

    def inputs(self, class_type):
        return [
            node["inputs"] for node in self.double.prompts[-1].values() if node["class_type"] == class_type
        ]


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(queued_job, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(client, "RECONNECT_SECONDS", 0.02)
    with ComfyDouble() as double:
        yield Bench(double, tmp_path)


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.005)


def test_importing_the_back_ends_loads_no_codecs():
    code = (
        "import sys, appliance.media.generation.comfyui.backend, appliance.media.generation.hosted;"
        "print({'av', 'PIL'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


async def test_a_job_reports_its_sampler_and_leaves_one_file(bench):
    job = await bench.stalled()
    await until(lambda: bench.heard)
    assert bench.heard == [0.475]
    bench.double.respond = lambda graph: ("../../elsewhere.MP4", b"the clip")
    bench.double.flowing.set()
    result = await job
    assert result.read_bytes() == b"the clip"
    assert [file.name for file in result.parent.iterdir()] == ["result.mp4"]
    assert bench.heard == sorted(bench.heard) and bench.heard[-1] == 1


async def test_the_key_is_sent_and_no_proxy_is_used(bench, monkeypatch):
    with ComfyDouble() as proxy:
        proxy.silent = True
        for name in ("http_proxy", "ws_proxy"):
            monkeypatch.setenv(name, proxy.url)
        monkeypatch.setenv("no_proxy", "")
        bench.double.key = "secret"
        with pytest.raises(Unavailable, match=r"401\. Check the model's api_key"):
            await bench.make()
        bench.config["api_key"] = "secret"
        assert (await bench.make()).exists() and bench.double.sockets


async def test_progress_goes_on_after_a_dropped_socket(bench):
    job = await bench.stalled()
    bench.double.drop_sockets()
    await until(lambda: bench.double.sockets)
    sampler = next(key for key, node in bench.double.prompts[0].items() if "noise_seed" in node["inputs"])
    bench.double.tell(*bench.double.sockets, "progress", node=sampler, value=4, max=5)
    await until(lambda: 0.76 in bench.heard)
    bench.double.flowing.set()
    assert (await job).exists()


async def test_a_job_needs_no_socket(bench):
    bench.double.has_socket = False
    assert (await bench.make()).read_bytes() == b"the clip"


async def test_a_short_silence_is_survived(bench):
    job = await bench.stalled()
    await until(lambda: bench.heard)
    await asyncio.sleep(0.05)
    bench.double.silent = True
    await asyncio.sleep(0.15)
    bench.double.silent = False
    bench.double.flowing.set()
    assert (await job).exists()


async def test_cancelling_stops_our_job_and_no_other(bench):
    running, waiting = await bench.stalled(), await bench.stalled()
    first, _ = bench.double.queue
    waiting.cancel()
    await asyncio.wait([waiting])
    assert (bench.double.queue, bench.double.interrupted) == ([first], [])
    running.cancel()
    await asyncio.wait([running])
    assert (bench.double.queue, set(bench.double.interrupted)) == ([], {first})
    assert running.cancelled() and waiting.cancelled()


async def test_a_job_that_is_cancelled_again_and_again_while_being_queued_is_withdrawn(bench):
    loop = asyncio.get_running_loop()
    bench.double.flowing.clear()
    with anyio.CancelScope() as scope:
        bench.double.objections = lambda node: loop.call_soon_threadsafe(scope.cancel) and []
        await bench.make()
    await until(lambda: bench.double.interrupted and len(asyncio.all_tasks() - {asyncio.current_task()}) < 2)
    assert not bench.double.queue


async def test_a_node_that_fails_is_named(bench):
    def respond(graph):
        raise MemoryError("Allocation on device\nThis error means you ran out of memory on your GPU.")

    bench.double.respond = respond
    with pytest.raises(
        WorkerFailed, match=r"^ComfyUI's node KSampler failed: Allocation on device This.*GPU\.$"
    ):
        await bench.make()


@pytest.mark.parametrize(
    ("mishap", "message"),
    [
        (lambda double: double.interrupted.extend(double.queue), "interrupted in ComfyUI"),
        (lambda double: double.queue.clear(), "lost the job"),
        (lambda double: double.__exit__(), "stopped answering"),
    ],
)
async def test_a_job_that_ends_at_the_other_side_fails(bench, monkeypatch, mishap, message):
    monkeypatch.setattr(queued_job, "PATIENCE_SECONDS", 0.1)
    job = await bench.stalled()
    await until(lambda: bench.heard)
    mishap(bench.double)
    with pytest.raises(WorkerFailed, match=message):
        await job


async def test_a_server_that_is_down_is_named_and_needs_no_freeing(bench):
    bench.double.__exit__()
    with pytest.raises(Unavailable, match=r"Cannot reach ComfyUI at 127.0.0.1:\d+ .* Is it running\?"):
        await bench.make()
    await ComfyUI().free(bench.entry())


async def test_a_wrong_url_is_named(bench):
    bench.config["url"] += "/v1"
    with pytest.raises(Unavailable, match=r"answered 404 .* Check its url"):
        await bench.make()


async def test_every_missing_node_is_named(bench):
    del bench.double.nodes["SaveVideo"], bench.double.nodes["LTXVScheduler"]
    with pytest.raises(Unavailable, match="lacks: LTXVScheduler, SaveVideo"):
        await bench.make()


@pytest.mark.parametrize(
    ("name", "kind", "error", "message"),
    [
        ("ckpt_name", "value_not_in_list", Unavailable, r"not have: ltx-\S+ \(options.checkpoint\)"),
        ("width", "value_smaller_than_min", InvalidRequest, "cannot take this width: Said so"),
        ("terminal", "value_bigger_than_max", Unavailable, r"\(LTXVScheduler\): Said so: terminal"),
    ],
)
async def test_a_refusal_blames_the_right_party(bench, name, kind, error, message):
    bench.double.objections = lambda node: [
        node_error(kind, "Said so", name, input_name=name, received_value=value)
        for key, value in node["inputs"].items()
        if key == name
    ]
    with pytest.raises(error, match=message):
        await bench.make()


async def test_a_result_must_be_of_the_right_kind_and_size(bench, monkeypatch):
    monkeypatch.setattr(client, "MAX_OUTPUT_BYTES", 2**20)
    bench.double.respond = lambda graph: ("video.mp4", bytes(2**20 + 1))
    with pytest.raises(WorkerFailed, match="over 1 MB"):
        await bench.make()
    bench.double.respond = lambda graph: ("still.png", b"")
    with pytest.raises(WorkerFailed, match=r"saved no file of these kinds: \.mp4"):
        await bench.make()


async def test_freeing_waits_for_the_memory(bench):
    bench.double.vram = 2**31
    await ComfyUI().free(bench.entry())
    assert bench.double.freed == [{"unload_models": True, "free_memory": True}]
    assert bench.double.vram <= 2**29
