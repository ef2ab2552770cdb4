"""Native code: which libraries it is, and the paths that reach it."""

import ctypes
import os
import shutil
import subprocess
import sys

import pytest

from appliance.engine.llama import FOLDER
from appliance.media.process_pool import ProcessPool
from tests.support import files
from tests.support.models import onnx_doubles
from tests.support.server import environment
from tests.system.conftest import FOREIGN


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout.decode().strip()


@pytest.mark.windows
@pytest.mark.wine
def test_our_dlls_win_over_the_current_folders(tmp_path):
    for library in FOLDER.glob("*.dll"):
        shutil.copy(library, tmp_path)
    code = """
import os, pathlib, win32api
from appliance.engine.llama import FOLDER, projector
from appliance.engine.llama import runtime
runtime.start(), projector.mtmd_bindings()
for path in FOLDER.glob("*.dll"):
    try:
        print(pathlib.Path(win32api.GetModuleFileName(win32api.GetModuleHandle(path.name))).samefile(path))
    except win32api.error:
        pass
"""
    ours = python(code, cwd=tmp_path, env=environment()).split()
    assert len(ours) >= 4
    assert set(ours) == {"True"}


@pytest.mark.windows
def test_back_ends_load_from_a_foreign_folder(tmp_path):
    engine = shutil.copytree(FOLDER, tmp_path / FOREIGN)
    (engine / "ggml-metal.dll").touch()  # any GPU module has the drivers tried
    code = """
from appliance.engine.llama.drivers import backends
from appliance.engine.llama.gpu import devices
devices.gpus()
print(*backends.names())
"""
    assert "CPU" in python(code, env=environment(LLAMA_CPP_LIB_PATH=str(engine))).split()


def c_can_open(path):
    """As stable-diffusion.cpp opens its models."""
    runtime = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    runtime.fopen.restype = ctypes.c_void_p
    return bool(runtime.fopen(os.fsencode(path), b"rb"))


def load_models(folder):
    from PIL import Image

    from appliance.media.editing import encoding
    from appliance.media.input.transcription import whisper
    from appliance.media.perception.network import load_network

    encoding.encode_video([Image.new("RGB", (64, 64))] * 2, 2, folder / "clip.mp4")
    return load_network(folder / "yolo.onnx", 1).outputs, whisper._model(folder, 1, "cpu").supported_languages


@pytest.mark.thorough
@pytest.mark.anyio
async def test_a_media_process_opens_files_in_a_foreign_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KMP_AFFINITY", "disabled")  # Wine lacks the call with which OpenMP maps the cores
    folder = shutil.copytree(files.whisper(), tmp_path / FOREIGN)
    onnx_doubles.yolo_double(folder / "yolo.onnx")
    process_pool = ProcessPool("test")
    try:
        assert await process_pool.run(c_can_open, folder / "yolo.onnx")
        outputs, languages = await process_pool.run(load_models, folder)
    finally:
        await process_pool.rest()
    assert outputs
    assert "en" in languages
    assert (folder / "clip.mp4").stat().st_size
