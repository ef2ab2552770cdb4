"""Turns a conversation's attachments into what its model can take: segments, or failing that text."""

import asyncio
import hashlib
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import Attachment, Conversation, InputWarning, Insert, Medium
from appliance.chat.prompting.prompt import too_long
from appliance.errors import InvalidRequest, TooLarge, WorkerFailed
from appliance.media.choice import ModelChoice
from appliance.media.input import senses, signatures, sources
from appliance.media.input.contents import OCR_SIDE
from appliance.media.input.ocr.scan_reader import MAX_SCANS, ScanReader
from appliance.media.input.showing import Shown, joined, max_pictures, project, show
from appliance.media.input.transcription.transcriber import Transcriber
from appliance.media.input.transcription.transcript import Dictation, clock
from appliance.media.input.url_fetcher import Fetcher
from appliance.media.process_pool import ProcessPool
from appliance.models.entry import ModelEntry
from appliance.store.settings import Settings
from appliance.system.lanes import Threads
from appliance.system.scopes import Whose, current_scope

T = TypeVar("T")

IMAGE_SIDE, COARSE_SIDE = 1024, 512
MAX_HEARD_SECONDS = 30 * 60
MAX_READ_IMAGES = 16  # the latest of a request, by OCR
MIN_READ_CHARACTERS = 40  # with fewer, such as a camera's name and clock, a picture is not about its text
DECODING_SECONDS = 60
MAX_DECODING_BYTES = 4 << 30  # a small sheet can repeat one long text until memory runs out
REMEMBERED_BYTES = 256 << 20  # for each loaded model
_REMEMBERED_KINDS = 1024

_Memory = dict[tuple[Any, ...], Shown]  # the least recently used first


class Reader:
    def __init__(self, settings: Settings, fetcher: Fetcher, in_game_mode: Callable[[], bool]) -> None:
        self._fetcher = fetcher
        self._max_bytes = settings.max_upload_mb << 20
        self._decoders = ProcessPool(
            "decoding", size=6, each=2, priority="falling", max_bytes=MAX_DECODING_BYTES
        )
        self.transcriber = Transcriber(settings, in_game_mode)
        self._scans = ScanReader(in_game_mode)
        self._pictures = Threads("pictures", size=3)  # a large one takes hundreds of megabytes for a moment
        self._memories: weakref.WeakKeyDictionary[ChatModel, _Memory] = weakref.WeakKeyDictionary()
        self._kinds: dict[tuple[str, bytes], Medium | None] = {}  # of recordings, by scope and digest

    async def load(self, attachment: Attachment) -> bytes:
        with sources.blamed_on(attachment.place):
            return await sources.load(attachment.source, self._fetcher, self._max_bytes)

    async def decode(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a decoder where a hostile file can hang or crash nothing else."""
        try:
            return await self._decoders.run(function, *arguments, seconds=DECODING_SECONDS)
        except (TimeoutError, WorkerFailed) as error:
            cause = str(error) or f"It took over {DECODING_SECONDS} seconds."
            raise InvalidRequest(f"The file cannot be decoded. {cause}") from error

    async def identify(self, attachment: Attachment) -> Attachment:
        """With the medium that its content has, whichever part it came in. A URL is not fetched for this."""
        head, stated = sources.head(attachment.source), attachment.medium
        if signatures.is_pdf(head) or signatures.may_be_office_file(head):
            return replace(attachment, medium="file")
        picture = await asyncio.to_thread(signatures.picture_type, head)
        may_move = picture == ("image/gif", "gif") and stated != "image"
        if picture and not may_move:
            return replace(attachment, medium="image")
        # Whoever sends a video as audio wants its sound.
        if not (may_move or (signatures.may_be_recording(head) and stated != "audio")):
            return attachment
        from appliance.media.input import audio_video

        try:
            data = await self.load(attachment)
            digest = current_scope.get(), (await asyncio.to_thread(hashlib.sha256, data)).digest()
            if digest not in self._kinds:
                kind = await self.decode(audio_video.recording_kind, data)
                if len(self._kinds) >= _REMEMBERED_KINDS:
                    self._kinds.clear()
                self._kinds[digest] = kind
        except (InvalidRequest, TooLarge):  # reading it will say what is wrong
            return attachment
        return replace(attachment, medium=self._kinds[digest] or stated, source=data)

    async def read(
        self, conversation: Conversation, model: ChatModel, choice: ModelChoice, scope: str
    ) -> Conversation:
        """`scope` is the one account that may reuse the work."""
        earlier, cells = senses.in_history(conversation), 0
        inserts: dict[str, list[Insert]] = {}
        warnings = [*conversation.warnings]
        unseen = [each.marker for each in conversation.attachments if senses.needs_ocr(each, model.entry)]
        unread = {*unseen[:-MAX_READ_IMAGES]}
        for attachment in conversation.attachments:
            is_earlier = attachment.marker in earlier
            try:
                if attachment.marker in unread:
                    problem = f"This model cannot see, and OCR reads {MAX_READ_IMAGES} pictures of a request."
                    raise InvalidRequest(problem, param=attachment.place)
                shown = await self._recall(attachment, model, choice, scope, is_earlier)
            except (InvalidRequest, TooLarge) as error:
                if not is_earlier:
                    raise
                shown = Shown.left_out(str(error))
            inserts[attachment.marker] = shown.parts
            named = f"{attachment.name}: " if attachment.name else ""
            warnings += [InputWarning(attachment.place, named + warning) for warning in shown.warnings]
            if (cells := cells + shown.cells) > model.engine.context_size:
                raise too_long(f"over {cells}", model.engine.context_size)
        return replace(conversation, inserts=inserts, warnings=tuple(warnings))

    async def _recall(
        self,
        attachment: Attachment,
        model: ChatModel,
        choice: ModelChoice,
        scope: str,
        is_earlier: bool,
    ) -> Shown:
        if sources.is_url(attachment.source) and not senses.lacking(attachment, model.entry, choice):
            attachment = await self.identify(replace(attachment, source=await self.load(attachment)))
        if is_earlier and senses.lacking(attachment, model.entry, choice):
            return Shown.left_out(f"this model cannot take {attachment.medium} input")
        senses.require_sense(attachment, model.entry, choice)
        data = await self.load(attachment)
        digest = (await asyncio.to_thread(hashlib.sha256, data)).digest()
        transcriber = choice.transcriber() if attachment.medium in ("audio", "video") else None
        heard_by = transcriber and transcriber.id
        key = scope, digest, attachment.medium, attachment.name, attachment.coarse, heard_by
        memory = self._memories.setdefault(model, {})
        shown = memory.pop(key, None)
        if shown is None or (shown.refused and not is_earlier):
            with sources.blamed_on(attachment.place):
                try:
                    shown = await self._read(attachment, data, model, choice, transcriber)
                except InvalidRequest as error:
                    if not is_earlier:
                        raise
                    shown = Shown.left_out(str(error))  # remembered, since failing can take a minute
        memory[key] = shown
        while sum(kept.size for kept in memory.values()) > REMEMBERED_BYTES:
            del memory[next(iter(memory))]
        if shown.refused and not is_earlier:
            raise await asyncio.to_thread(senses.refusal, attachment, model.entry, choice, "image")
        return shown

    async def _read(
        self,
        attachment: Attachment,
        data: bytes,
        model: ChatModel,
        choice: ModelChoice,
        transcriber: ModelEntry | None,
    ) -> Shown:
        # Their libraries are large.
        from appliance.media.input import audio_video, picture_sequences, pictures
        from appliance.media.input.documents import any_document

        if attachment.medium == "file":
            most = max_pictures(model)
            contents = await self.decode(any_document.read_document, data, most or MAX_SCANS, not most)
            if not most:
                await self._scans.read(contents, model.engine.context_size)
            shown = await show(contents, model, choice)
            shown.parts = joined([f"[File {attachment.name}]\n", *shown.parts, "\n[End of the file]"])
            return shown
        if attachment.medium == "audio":
            return await self._sound(data, model, transcriber)
        if senses.needs_ocr(attachment, model.entry):
            contents = await self.decode(picture_sequences.read_pictures, data, OCR_SIDE, MAX_SCANS, True)
            await self._scans.read(contents, model.engine.context_size)
            if sum(len(picture.text) for picture in contents.pictures) < MIN_READ_CHARACTERS:
                return Shown.left_out("this model cannot take image input")
            return await show(contents, model, choice)
        side = COARSE_SIDE if attachment.coarse else IMAGE_SIDE
        if signatures.is_simple_picture(data):  # a camera's frames should not wait for a process
            pixels = await self._pictures.call(lambda: np.asarray(pictures.open_picture(data, side)))
            return Shown(await project(model, pixels))
        if attachment.medium == "image" or signatures.is_gif(data):
            contents = await self.decode(picture_sequences.read_pictures, data, side, max_pictures(model))
            return await show(contents, model, choice)
        frames, has_sound = await self.decode(audio_video.sample_frames, data)
        parts: list[Insert] = ["[Frames of a video]"]
        for seconds, pixels in frames:
            parts += [f"\n[{clock(seconds)}] ", *await project(model, pixels)]
        if not has_sound:
            return Shown(parts)
        sound = await self._sound(data, model, transcriber)
        return Shown([*parts, "\n[Its soundtrack]\n", *sound.parts], sound.warnings)

    async def _sound(self, data: bytes, model: ChatModel, transcriber: ModelEntry | None) -> Shown:
        from appliance.media.input import audio_video

        if model.projector and "audio" in model.entry.senses:
            rate = model.projector.sample_rate
            samples = await self.decode(audio_video.read_sound, data, rate, MAX_HEARD_SECONDS)
            parts = await project(model, np.pad(samples, (0, max(rate - len(samples), 0))))
        elif transcriber:
            heard = await self.transcriber.transcribe(transcriber, data, Dictation())
            parts = [f"[Transcript of {clock(heard.duration)} of audio]\n{heard.timed()}\n[End of the audio]"]
        else:
            warning = "Its soundtrack was left out, as no model here can hear it."
            return Shown(["(left out, as no model here can hear it)"], [warning])
        warnings = await self.decode(audio_video.unheard_tracks, data) if signatures.has_tracks(data) else []
        return Shown([*parts, *(f"\n[{warning}]" for warning in warnings)], warnings)

    def forget(self, whose: Whose) -> None:
        for memory in self._memories.values():
            for key in [key for key in memory if whose(key[0])]:
                del memory[key]
        self._kinds = {key: kind for key, kind in self._kinds.items() if not whose(key[0])}

    async def close(self) -> None:
        await asyncio.gather(self._decoders.rest(), self._scans.close(), self.transcriber.close())
