"""Runs media jobs, and keeps what they make."""

import asyncio
import functools
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec

from appliance.errors import InvalidRequest
from appliance.media.assets import Asset, AssetStore
from appliance.media.generation.backend import Backend, Made, MediaParams
from appliance.media.generation.sizes import choose_size
from appliance.media.input.reader import Reader
from appliance.media.process_pool import ProcessPool, Progress
from appliance.models.config import Task
from appliance.models.entry import ModelEntry
from appliance.system.lanes import Lane
from appliance.system.network.hosts import is_loopback

MAX_WAITING = 16  # of one key's
_STILL = ("image", "edit")
_SETTINGS = {
    "negative_prompt": "negative prompt", "seed": "seed", "width": "size", "height": "size",
    "steps": "number of steps", "guidance": "guidance", "quality": "quality", "seconds": "duration",
    "strength": "strength of the starting image", "fps": "frame rate", "lyrics": "lyrics", "bpm": "tempo",
    "keyscale": "key", "timesig": "time signature",
}  # fmt: skip
_WORKING_BYTES = 1 << 30  # beside the weights

# Frees this many bytes for the block, or all that it can for None. Yields whether language models had to go.
MakeRoom = Callable[[int | None], AbstractAsyncContextManager[bool]]


@dataclass(frozen=True, kw_only=True)
class MediaRequest:
    """Before a model's defaults fill it in."""

    task: Task
    prompt: str
    seed: int | None = None
    seed_is_random: bool = False
    width: float | None = None
    height: float | None = None
    shape: tuple[float, float] | None = None
    scale: float = 1
    images: Sequence[Asset] = ()
    mask: Asset | None = None  # for the first image
    end_image: Asset | None = None
    audio: Asset | None = None
    video: Asset | None = None
    fields: dict[str, Any] = field(default_factory=dict)  # any others of a MediaParams; None is unstated

    def variations(self, count: int) -> list["MediaRequest"]:
        first = secrets.randbelow(2**31) if self.seed is None or self.seed < 0 else self.seed
        is_random = self.seed_is_random or first != self.seed
        return [replace(self, seed=(first + i) % 2**31, seed_is_random=is_random) for i in range(count)]

    def ignored(self, used: frozenset[str]) -> list[str]:
        """The settings that it states and that are not among these, in plain words."""
        stated = self.fields | {"width": self.width or self.shape, "height": self.height or self.shape}
        stated["seed"] = None if self.seed_is_random else self.seed
        if self.task != "image" or not self.images or stated.get("strength") == 1:
            stated.pop("strength", None)  # only a hint of ours
        unused = (name for name, value in stated.items() if value not in (None, "") and name not in used)
        return [*dict.fromkeys(_SETTINGS[name] for name in unused if name in _SETTINGS)]


def _is_here(entry: ModelEntry) -> bool:
    return not entry.config.url or is_loopback(urlsplit(entry.config.url).hostname)


def _share(progress: Progress, index: int, count: int, done: float) -> None:
    progress((index + done) / count)


class JobRunner:
    def __init__(self, assets: AssetStore, reader: Reader, make_room: MakeRoom, cpu_kernels: str) -> None:
        self._cpu_kernels = cpu_kernels
        self.assets = assets
        self._reader = reader
        self._make_room = make_room
        self._diffusion = ProcessPool("diffusion", priority="low")
        self._songs = ProcessPool("song", linger=5, priority="low")
        self._cpu_jobs = ProcessPool("media", size=4, each=2, most=MAX_WAITING, priority="falling")
        self._gpu = Lane("media jobs", most=MAX_WAITING)
        self._elsewhere = Lane("media jobs", size=4 * MAX_WAITING, each=MAX_WAITING, most=MAX_WAITING)
        self._backends: dict[str, Backend] = {}

    async def keep(self, owner: str, source: Path | bytes) -> Asset:
        from appliance.media.editing.metadata import describe

        with self.assets.scratch() as folder:
            if isinstance(source, bytes):
                await asyncio.to_thread((folder / "upload").write_bytes, source)
                source = folder / "upload"
            return await asyncio.to_thread(
                self.assets.add, owner, source, await self._reader.decode(describe, source)
            )

    async def owners_file(self, owner: str, name: str) -> Asset | None:
        """A copy of a file in the home folder."""
        path = self.assets.home.root / name
        return await self.keep(owner, await asyncio.to_thread(path.read_bytes)) if path.is_file() else None

    async def work(
        self, function: Callable[..., Any], *arguments: Any, progress: Progress | None = None
    ) -> Any:
        """Run a job that needs no GPU."""
        return await self._cpu_jobs.run(function, *arguments, progress=progress)

    async def edit(
        self, owner: str, job: Callable[..., None], suffix: str, progress: Progress | None = None
    ) -> Asset:
        """The job writes to its `target`."""
        with self.assets.scratch() as folder:
            await self.work(
                functools.partial(job, target=(target := folder / f"result.{suffix}")), progress=progress
            )
            return await self.keep(owner, target)

    async def make(
        self, owner: str, entry: ModelEntry, requests: list[MediaRequest], progress: Progress
    ) -> tuple[list[Asset], list[str]]:
        """What was made, and warnings of how it differs from what was asked for."""
        backend, assets, warnings = self._backend(entry), [], []
        left = deque(enumerate(requests))
        while left:
            async with self._turn(entry) as lane:
                while left:
                    index, wanted = left.popleft()
                    with self.assets.scratch() as inputs, self.assets.scratch() as folder:
                        params = await self._params(entry, wanted, inputs)
                        made = await backend.make(
                            entry, params, folder, functools.partial(_share, progress, index, len(requests))
                        )
                        if entry.config.url:
                            await self._without_notes(made.path)
                        assets.append(await self.keep(owner, await self._masked(made, params, wanted)))
                        warnings += [f"{entry.id} ignored the {name}." for name in wanted.ignored(made.used)]
                        warnings += made.notes
                    if lane.others_wait:  # only then, as a new turn may have to load the model again
                        break
        return assets, [*dict.fromkeys(warnings)]

    async def _without_notes(self, path: Path) -> None:
        from appliance.media.generation.notes import remove_notes

        await self._reader.decode(remove_notes, path)

    async def _masked(self, made: Made, params: MediaParams, wanted: MediaRequest) -> Path:
        if not params.mask:
            return made.path
        from appliance.media.generation.masks import keep_the_rest

        target, whole = made.path.with_name("masked.png"), not (wanted.width or wanted.height or wanted.shape)
        await self.work(keep_the_rest, made.path, params.images[0], params.mask, target, whole)
        return target

    def _backend(self, entry: ModelEntry) -> Backend:
        from appliance.media.generation.comfyui.backend import ComfyUI
        from appliance.media.generation.diffusion import Diffusion
        from appliance.media.generation.hosted import Hosted
        from appliance.media.generation.songs import Songs

        makers: dict[str, Callable[[], Backend]] = {
            "diffusion": lambda: Diffusion(self._diffusion),
            "songs": lambda: Songs(self._songs, self._cpu_kernels),
            "comfyui": ComfyUI,
            "openai": Hosted,
        }
        if (name := entry.config.backend) not in makers:
            raise InvalidRequest(f"{entry.id} has the back end {name}, which makes no media.", param="model")
        if name not in self._backends:
            self._backends[name] = makers[name]()
        return self._backends[name]

    @asynccontextmanager
    async def _turn(self, entry: ModelEntry) -> AsyncIterator[Lane]:
        """One job at a time on this machine's GPU, with the language models out of its way if need be."""
        if entry.config.backend == "openai" or not _is_here(entry):
            async with self._elsewhere.turn():
                yield self._elsewhere
            return
        is_song = entry.config.backend == "songs"
        size = entry.size * (2 if is_song else 1)  # a song's context takes up to as much as its weights
        async with self._gpu.turn(), self._make_room(size + _WORKING_BYTES if size else None) as was_short:
            if is_song:
                await self._diffusion.rest()
            try:
                yield self._gpu
            finally:
                if was_short:
                    free = getattr(self._backend(entry), "free", None)
                    await (free(entry) if free else self.rest())

    async def _params(self, entry: ModelEntry, wanted: MediaRequest, folder: Path) -> MediaParams:
        from appliance.media.input.pictures import convert_picture

        async def png(asset: Asset) -> Path:
            await self.work(convert_picture, asset.path, target := folder / f"{secrets.token_hex(4)}.png")
            return target

        values = msgspec.to_builtins(entry.config.defaults)
        usual = (1024, 1024) if wanted.task in _STILL else (832, 480)
        usual = values.pop("width", usual[0]), values.pop("height", usual[1])
        source = wanted.video or next(iter(wanted.images), wanted.end_image)
        shape = wanted.shape or (source and (source.about["width"], source.about["height"]))
        width, height = choose_size(usual, wanted.width, wanted.height, shape or None, wanted.scale)
        images, mask = tuple([await png(image) for image in wanted.images]), None
        if wanted.mask:
            from appliance.media.generation.masks import normalize

            await self.work(normalize, wanted.mask.path, images[0], mask := folder / "mask.png")
        return MediaParams(
            task=wanted.task,
            prompt=wanted.prompt,
            seed=wanted.variations(1)[0].seed or 0,
            width=width,
            height=height,
            images=images,
            mask=mask,
            end_image=await png(wanted.end_image) if wanted.end_image else None,
            audio=wanted.audio.path if wanted.audio else None,
            video=wanted.video.path if wanted.video else None,
            **values | {name: value for name, value in wanted.fields.items() if value is not None},
        )

    async def leave_gpu(self) -> None:
        """Returns when the running job has ended and its memory is free."""
        async with self._gpu.turn(refusable=False):
            await self.rest()

    async def rest(self) -> None:
        await asyncio.gather(self._diffusion.rest(), self._songs.rest())

    async def close(self) -> None:
        await asyncio.gather(self.rest(), self._cpu_jobs.rest())
