"""Fixtures for the tests that run the real diffusion library."""

import asyncio
import os

import psutil
import pytest
from PIL import Image, ImageDraw

from appliance.media.generation.diffusion import Diffusion
from appliance.media.process_pool import ProcessPool
from tests.media.generation.test_diffusion import entry_for, params_for
from tests.support.random_weights import random_diffusion


class Diffuser:
    def __init__(self, folders):
        self.process_pool = ProcessPool("diffusion")
        self._backend = Diffusion(self.process_pool)
        self._folders = folders
        self.flux = entry_for(random_diffusion.checkpoint(), threads=1)

    async def make(self, task="image", entry=None, progress=None, **changes):
        params, folder = params_for(task, **changes), self._folders.mktemp("job")
        self.last = await self._backend.make(entry or self.flux, params, folder, progress or (lambda _: None))
        return self.last.path

    async def bytes(self, *arguments, **changes):
        return (await self.make(*arguments, **changes)).read_bytes()

    async def child(self):
        return psutil.Process(await self.process_pool.run(os.getpid))

    async def sampling(self):
        """A job that would take minutes, once it is under way."""
        begun = asyncio.Event()
        job = asyncio.create_task(self.make(steps=10_000, progress=lambda done: done > 0.1 and begun.set()))
        await asyncio.wait([job, asyncio.create_task(begun.wait())], return_when=asyncio.FIRST_COMPLETED)
        return job


@pytest.fixture
async def diffuser(tmp_path_factory):
    yield (diffuser := Diffuser(tmp_path_factory))
    await diffuser.process_pool.rest()


def square(colour, at=4):
    picture = Image.new("RGB", (48, 40))
    ImageDraw.Draw(picture).rectangle((at, at, at + 16, at + 16), colour)
    return picture


@pytest.fixture
def pictures(tmp_path):
    for colour in ("red", "blue"):
        square(colour).save(tmp_path / f"{colour}.png")
    return tmp_path / "red.png", tmp_path / "blue.png"
