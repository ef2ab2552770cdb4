"""The release executable on a GPU, and on other machines' memory."""

import json
import statistics
import subprocess
from contextlib import ExitStack, contextmanager

import httpx2
import openai
import psutil
import pytest

from tests.engine.rig import KINDS, WORDS
from tests.support import files
from tests.support.hosts import software_gpu
from tests.support.hosts.executable import JAPAN
from tests.support.random_weights import random_models, tiny_models
from tests.support.random_weights.quantizing import convert_to_q8
from tests.support.server import wait_until

pytestmark = pytest.mark.timeout(1200)


@pytest.mark.release
def test_it_answers_through_vulkan(released):
    with released.serve(**software_gpu.variables()) as server:
        assert "All layers on Vulkan0" in server.banner
        released.assert_estimates_hold(Vulkan0="Vulkan0")
        server.http.timeout = 600
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)
        assert server.http.get("/admin/status").json()["gpus"][0]["name"].startswith("Vulkan0")


@pytest.mark.release
@pytest.mark.parametrize(
    ("model", "setting", "plan"),
    [
        (files.starter, "gpu_layers = 15", "15 of 31 layers on Vulkan0"),
        (tiny_models.gemma, "gpu_layers = 3", "3 of 7 layers on Vulkan0"),
        (random_models.hybrid, "cpu_expert_layers = 2", "the experts of 2 layers in RAM"),
    ],
)
def test_partial_offload_through_vulkan(released, model, setting, plan):
    (released.home / "models.toml").write_text(f"default = 'm'\n[models.m]\npath = '{model()}'\n{setting}")
    with released.serve(**software_gpu.variables()) as server:
        assert plan in server.banner
        # The software driver's buffers end at 128 MB, so a larger vocabulary's output stays on the CPU.
        if model is files.starter:
            released.assert_estimates_hold(Vulkan0="Vulkan0")
        server.http.timeout = 600
        reply = server.chat(max_tokens=2, ignore_eos=True, sogni_tools=False)
        assert reply["usage"]["completion_tokens"] == 2


def likeliest(server):
    """After a prompt that is long enough for the GPU to take, and after each of five forced tokens."""
    server.http.timeout = 600
    messages = [{"role": "user", "content": " ".join(3 * WORDS)}]
    reply = server.chat(
        messages=messages,
        max_tokens=6,
        logit_bias={"1000": 100},
        logprobs=True,
        top_logprobs=20,
        reasoning_effort="none",
    )
    return {
        (place, *likely["bytes"]): likely["logprob"]
        for place, token in enumerate(reply["choices"][0]["logprobs"]["content"])
        for likely in token["top_logprobs"]
    }


@pytest.mark.release
@pytest.mark.parametrize(
    ("kind", "setting"), [("plain", "gpu_layers = 15"), ("hybrid", "cpu_expert_layers = 4")]
)
def test_our_kernels_share_a_model_with_the_gpu(released, kind, setting):
    model = released.folder / "m.gguf"
    convert_to_q8(KINDS[kind][0](), model)
    (released.home / "models.toml").write_text(f"default = 'm'\n[models.m]\npath = '{model}'\n{setting}")
    results = []
    for kernels in ("off", "auto"):
        (released.home / "settings.toml").write_text(f"cpu_kernels = '{kernels}'\ndisk_cache_mb = 0")
        with released.serve(**software_gpu.variables()) as server:
            assert "Vulkan0" in server.banner
            results.append(likeliest(server))
    stock, ours = results
    gaps = [abs(stock[token] - ours[token]) for token in stock.keys() & ours.keys()]
    print(f">> {kind}: {len(gaps)} tokens in common, {statistics.mean(gaps):.3f} apart")
    assert len(gaps) > 90
    assert 0 < statistics.mean(gaps) < 0.15


@pytest.mark.release
@pytest.mark.parametrize("fault", ["missing", "crashing"])
def test_a_bad_driver_falls_back_to_the_cpu_and_says_why(released, fault):
    manifest, library = released.folder / "driver.json", released.folder / "driver.so"
    manifest.write_text(
        json.dumps(
            {"file_format_version": "1.0.0", "ICD": {"library_path": str(library), "api_version": "1.3.0"}}
        )
    )
    if fault == "crashing":
        source = b"__attribute__((constructor)) void start(void) { __builtin_trap(); }"
        subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-o", library, "-"], input=source, check=True)
    with released.serve(VK_ICD_FILENAMES=str(manifest), GGML_VK_VISIBLE_DEVICES="0") as server:
        assert "All on the CPU" in server.banner
        assert {"missing": "no GPU with a working driver", "crashing": "driver crashed"}[
            fault
        ] in server.banner
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)


@contextmanager
def lending(machine, port=0):
    command = [machine.program, "worker", "--port", str(port), "--threads", "1"]
    with subprocess.Popen(command, env=machine.env, stdout=subprocess.PIPE, text=True) as process:
        port = int(process.stdout.readline().rpartition(":")[2])
        (worker,) = psutil.Process(process.pid).children()
        wait_until(worker.net_connections)
        try:
            yield port, worker
        finally:
            process.terminate()


@pytest.mark.release
def test_two_workers_and_losing_one(released):
    with ExitStack() as stack:
        (first, _), (second, doomed) = (stack.enter_context(lending(released)) for _ in range(2))
        workers = f"workers = ['127.0.0.1:{first}', '127.0.0.1:{second}']"
        (released.home / "models.toml").write_text(f"[models.smollm2-135m-instruct]\n{workers}")
        server = stack.enter_context(released.serve("--rate-limit", 0))
        assert "All layers on RPC1 and RPC0" in server.banner
        released.assert_estimates_hold(RPC0=f"RPC0[127.0.0.1:{first}]", RPC1=f"RPC0[127.0.0.1:{second}]")
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)

        options = {"model": "default", "messages": JAPAN, "stream": True, "extra_body": {"ignore_eos": True}}
        with pytest.raises(openai.APIError, match="connection to a worker was lost"):
            for index, _ in enumerate(server.sdk.chat.completions.create(**options)):
                if index == 5:
                    doomed.kill()

        def answer():
            try:
                return server.post(max_tokens=1).text
            except httpx2.TransportError:
                return ""

        wait_until(lambda: f"The worker 127.0.0.1:{second} does not answer" in answer())
        stack.enter_context(lending(released, second))
        wait_until(lambda: server.http.get("/health").status_code == 200)
        assert "Tokyo" in server.say(messages=JAPAN, temperature=0, max_tokens=8)
