"""Tries the GPU drivers in a process of their own, since a broken one crashes or hangs whoever loads it."""

import ctypes
import multiprocessing
import os
import sys
from pathlib import Path

PATIENCE_SECONDS = 30


def open_library(folder: Path, name: str) -> ctypes.CDLL:
    pattern = {"win32": "{}.dll", "darwin": "lib{}.dylib"}.get(sys.platform, "lib{}.so")
    return ctypes.CDLL(str(folder / pattern.format(name)))


def _load_everything(folder: Path) -> None:
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    open_library(folder, "ggml").ggml_backend_load_all_from_path(os.fsencode(folder))
    os._exit(0)


def drivers_survive(folder: Path) -> bool:
    trial = multiprocessing.get_context("spawn").Process(target=_load_everything, args=(folder,))
    trial.start()
    trial.join(PATIENCE_SECONDS)
    if trial.exitcode is None:
        trial.kill()
        trial.join()
    return trial.exitcode == 0
