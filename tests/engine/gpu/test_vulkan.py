"""The step on the real Vulkan back end, with Mesa's software driver. It compiles that engine, once."""

import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
import tomlkit

from bootstrap.native import cmake_flags
from bootstrap.wheels import engine_wheel
from tests.support.hosts import software_gpu
from tests.support.random_weights import tiny_models
from tests.support.random_weights.quantizing import convert_to_q8
from tests.support.server import Server, make_home

pytestmark = [pytest.mark.slow, pytest.mark.posix, pytest.mark.timeout(7200)]


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engine")
    zipfile.ZipFile(engine_wheel(Path(sys.executable), cmake_flags("vulkan"))).extractall(folder)
    return folder / "llama_cpp/lib"


@contextmanager
def serve(home, model, variables, **settings):
    table = {"path": str(model), "context": 2048, "parallel": 4, "batch_size": 256, **settings}
    (make_home(home) / "models.toml").write_text(tomlkit.dumps({"default": "it", "models": {"it": table}}))
    with Server(home, "--rate-limit", 0, **variables) as server:
        server.http.timeout = 3600
        assert "All layers on Vulkan0" in server.banner
        yield server


def complete(server, length):
    prompt = [3 + (length + place) % 300 for place in range(length)]
    body = {
        "prompt": prompt,
        "max_tokens": 30,
        "ignore_eos": True,
        "temperature": 0.7,
        "top_k": 5,
        "seed": length,
    }
    return server.http.post("/v1/completions", json=body).raise_for_status().json()["choices"][0]["text"]


def test_chats_compile_no_shader_and_say_what_they_would_through_the_host(libraries, tmp_path):
    shaders, model, lengths = tmp_path / "shaders", tmp_path / "model.gguf", (3, 40, 100, 340, 940)
    convert_to_q8(tiny_models.path("counting"), model)
    variables = software_gpu.variables() | {"LLAMA_CPP_LIB_PATH": libraries, "MESA_SHADER_CACHE_DIR": shaders}
    variables = {key: str(value) for key, value in variables.items()}

    def compiled():
        return sum(path.is_file() for path in shaders.rglob("*"))

    with serve(tmp_path / "card", model, variables, keep_on_gpu=True) as server:
        at_load = compiled()
        replies = [complete(server, length) for length in lengths]
        alone = compiled()
        with ThreadPoolExecutor() as pool:
            assert all(pool.map(lambda length: complete(server, length), (5, 6, 40)))
        print(f"{at_load} shaders at load, then {alone - at_load} and {compiled() - alone}")
        assert server.metric("engine_failed_steps_total") == 0
        assert server.metric("engine_accepted_tokens_total") > 0
        assert compiled() == at_load > 0
    with serve(tmp_path / "host", model, variables, keep_on_gpu=False, speculate=False) as server:
        assert [complete(server, length) for length in lengths] == replies
