"""The media of one turn or run, as tools refer to them.

A negative index is an upload: -1 is the first of its kind. From 0 up, it is a result. A URL works too.
"""

import asyncio
from collections.abc import Iterable
from typing import Any

from msgspec import Struct, field

from appliance.chat.conversation import Attachment
from appliance.errors import InvalidRequest, MissingMedia
from appliance.media.assets import LINK, Asset, linked_name
from appliance.media.generation.job_runner import JobRunner
from appliance.media.input.reader import Reader
from appliance.media.input.sources import blamed_on

MAX_VIDEO_SECONDS = 20 * 60
_FACTS = ("width", "height", "duration_seconds", "fps", "mime_type", "size_bytes")

Reference = float | str | None


class Entry(Struct):
    id: str
    kind: str


class MediaState(Struct):
    """All that a durable run must remember."""

    base_url: str
    uploads: list[Entry] = field(default_factory=list)
    results: list[Entry] = field(default_factory=list)
    manifest: list[dict[str, Any]] = field(default_factory=list)
    video_seconds: float = 0
    brought: list[str] = field(default_factory=list)  # assets that were made of its own files

    def url(self, asset: Asset | Entry) -> str:
        return f"{self.base_url}/assets/{asset.id}"


class MediaSession:
    def __init__(self, jobs: JobRunner, reader: Reader, owner: str, state: MediaState) -> None:
        self.jobs, self.owner, self.state = jobs, owner, state
        self._reader = reader
        self.unread: list[Attachment] = []  # a message's own, which become uploads when a tool looks

    @property
    def is_empty(self) -> bool:
        return not (self.state.uploads or self.state.results or self.unread)

    async def take(self, source: str | bytes, place: str, kind: str | None = None) -> Asset:
        """One of our own by its link, or a new one from what a request holds or points to."""
        with blamed_on(place):
            if name := linked_name(source):
                asset = await self._stored(name)
            else:
                asset = await self.jobs.keep(
                    self.owner, await self._reader.load(Attachment("file", source, place))
                )
                self.state.brought.append(asset.id)
            # The sound of a video will do for audio, and an animated GIF for an image.
            sound = "audio" if asset.about.get("has_audio") else None
            if kind not in (None, asset.kind, sound, asset.about["mime_type"].partition("/")[0]):
                raise InvalidRequest(f"Expected {kind}, but this is {asset.kind}.")
        return asset

    async def upload(self, source: str | bytes, place: str, kind: str | None = None) -> None:
        asset = await self.take(source, place, kind)
        self.state.uploads.append(Entry(asset.id, kind or asset.kind))

    async def recall(self, texts: Iterable[str]) -> None:
        """Results of earlier turns, by their links, so that "make it bluer" has something to refer to."""
        for name in [*dict.fromkeys(name for text in texts for name in LINK.findall(text))][-64:]:
            if asset := await asyncio.to_thread(self.jobs.assets.get, name):
                self.add(asset)

    def add(self, asset: Asset) -> dict[str, Any]:
        """Count it among the results, and describe it for the client."""
        if (entry := Entry(asset.id, asset.kind)) not in self.state.results:
            self.state.results.append(entry)
        index = [other for other in self.state.results if other.kind == asset.kind].index(entry)
        facts = {name: asset.about[name] for name in _FACTS if asset.about.get(name)}
        return {
            "asset_id": asset.id,
            "type": asset.kind,
            "url": self.state.url(asset),
            "index": index,
        } | facts

    async def entries(self, kind: str) -> tuple[list[Entry], list[Entry]]:
        """The uploads and the results of a kind."""
        while self.unread:
            attachment = self.unread.pop(0)
            # A run that is resumed comes by its messages again.
            if linked_name(attachment.source) not in {entry.id for entry in self.state.uploads}:
                await self.upload(attachment.source, attachment.place, attachment.medium)
        uploads, results = (
            [e for e in side if e.kind == kind] for side in (self.state.uploads, self.state.results)
        )
        return uploads, results

    async def pick(self, kind: str, reference: Reference = None, *, uploads_first: bool = False) -> Asset:
        """With no reference, the newest result or else the first upload, unless `uploads_first`."""
        if isinstance(reference, str):
            return await self.take(reference, kind, kind)
        uploads, results = await self.entries(kind)
        if reference is None:
            found = (uploads[:1] or results[-1:]) if uploads_first else (results[-1:] or uploads[:1])
        elif (index := int(reference)) < 0:
            found = uploads[-index - 1 : -index]
        else:  # a model that counts the only list there is from 0 means that list
            found = ((uploads or results) if uploads_first else (results or uploads))[index : index + 1]
        if not found:
            wanted = kind if reference is None else f"{kind} {reference:.0f}"
            raise MissingMedia(f"There is no {wanted}: {len(uploads)} uploaded, {len(results)} made so far.")
        return await self._stored(found[0].id)

    async def _stored(self, name: str) -> Asset:
        if not (asset := await asyncio.to_thread(self.jobs.assets.get, name)):
            raise MissingMedia("That file has expired, or made room for newer ones.")
        return asset

    def inventory(self) -> str:
        """For the model, which cannot otherwise know of uploads."""
        uploads = [*(entry.kind for entry in self.state.uploads), *(a.medium for a in self.unread)]
        results = [entry.kind for entry in self.state.results]
        names = [f"uploaded {kind} {-uploads[: i + 1].count(kind)}" for i, kind in enumerate(uploads)]
        names += [f"earlier {kind} {results[:i].count(kind)}" for i, kind in enumerate(results)]
        return f"[For tools, by index: {', '.join(names)}]" if names else ""
