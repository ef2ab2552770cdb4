"""A chat completion that is read aloud."""

import base64
import time
from typing import Any, Literal

from msgspec import Struct

from appliance.api.http.delivery import Writer
from appliance.api.openai.chat_reply import ChatCompletion, ChatWriter, ReplyAudio, wire_logprobs
from appliance.api.openai.speech import VoiceId
from appliance.chat.events import Event, Finished, Text
from appliance.errors import invalid
from appliance.media.speech.formats import Format, in_pieces, wav_header
from appliance.service.problems import Problem

_ID_PREFIX = "audio_t"
_YEAR = 365 * 86400  # it never expires, but the field is required


class AudioOptions(Struct):
    voice: str | VoiceId | None = None
    language: str | None = None
    format: Format | Literal["pcm16"] = "wav"

    @property
    def form(self) -> Format:
        return "pcm" if self.format == "pcm16" else self.format


class EarlierAudio(Struct):
    id: str
    transcript: str | None = None

    def text(self, place: str) -> str:
        if self.transcript is not None:
            return self.transcript
        if self.id.startswith(_ID_PREFIX):
            try:
                return base64.urlsafe_b64decode(self.id.removeprefix(_ID_PREFIX)).decode()
            except ValueError:
                pass
        raise invalid(f"{place}.audio.id", "It is not from this server. Send the transcript as content.")


def _audio_id(transcript: str) -> str:
    """It holds the transcript, so that a later turn can name it although nothing is stored."""
    return _ID_PREFIX + base64.urlsafe_b64encode(transcript.encode()).decode()


class SpokenChatWriter(Writer[Event | bytes]):
    """The text becomes the sound's transcript, as it does at OpenAI."""

    def __init__(self, plain: ChatWriter, form: Format) -> None:
        self._plain, self._form = plain, form
        self._texts: list[str] = []

    def keep_alive(self) -> bytes:
        return self._plain.keep_alive()

    def quiet_seconds(self) -> float | None:
        return self._plain.quiet_seconds()

    def frames(self, event: Event | bytes) -> bytes:
        match event:
            case bytes():
                return b"".join(self._delta({"data": piece}) for piece in in_pieces(event))
            case Text(text, logprobs):
                self._texts.append(text)
                return self._delta(
                    {"transcript": text}, logprobs=wire_logprobs(logprobs) if logprobs else None
                )
            case Finished() if self._texts:
                last = {"id": _audio_id("".join(self._texts)), "expires_at": int(time.time()) + _YEAR}
                return self._delta(last) + self._plain.frames(event)
        return self._plain.frames(event)

    def _delta(self, audio: dict[str, Any], **fields: Any) -> bytes:
        return self._plain.delta(0, {"audio": audio}, **fields)

    def last_frames(self, problem: Problem | None) -> bytes:
        return self._plain.last_frames(problem)

    def whole(self, events: list[Event | bytes]) -> ChatCompletion:
        completion = self._plain.whole([event for event in events if not isinstance(event, bytes)])
        message = completion.choices[0].message
        if text := message.content:
            sound = b"".join(event for event in events if isinstance(event, bytes))
            if self._form == "wav":  # its size is known now
                sound = sound.removeprefix(wav_header(None))
                sound = wav_header(len(sound)) + sound
            message.audio = ReplyAudio(_audio_id(text), sound, text, int(time.time()) + _YEAR)
            message.content = None
        return completion
