"""Speaks sentences, in a process that keeps its voices loaded."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from appliance.errors import InvalidRequest
from appliance.media.speech.sentences import sentences_of, short_ones_joined
from appliance.media.speech.voices import Voice
from appliance.media.warm_process import WarmProcess
from appliance.store.settings import Settings

log = logging.getLogger(__name__)

MAX_CHARACTERS = 20_000
SENTENCE_SECONDS = 300
LONG_CHARACTERS = 1000  # about a minute, which the listener has in hand while the rest is made


def require_length(characters: int, param: str | None = None) -> None:
    if characters > MAX_CHARACTERS:
        raise InvalidRequest(
            f"The text is over {MAX_CHARACTERS:,} characters. Send it in parts.", param=param
        )


def require_script(voice: Voice, sentence: str, param: str | None = None) -> None:
    if letters := voice.foreign_letters(sentence):
        raise InvalidRequest(
            f"{voice.id} speaks {voice.language}, and cannot read the script of {letters[:12]!r}. "
            "GET /v1/audio/voices lists each voice's language.",
            param=param,
        )


def readable(voice: Voice, sentences: list[str]) -> list[str]:
    """For a reply that is being spoken: a sentence in another script must not silence the rest."""
    kept = [sentence for sentence in sentences if not voice.foreign_letters(sentence)]
    if len(kept) < len(sentences):
        log.warning("%s speaks %s, and passed over a sentence in another script.", voice.id, voice.language)
    return kept


def nothing_to_say(param: str | None = None) -> InvalidRequest:
    return InvalidRequest("The text has no words to say. Code blocks and emoji are not read.", param=param)


def checked_sentences(voice: Voice, text: str, param: str | None = None, *, skips: bool = False) -> list[str]:
    """Refuses a text before any of it is spoken. With `skips`, one sentence that can be read is enough."""
    require_length(len(text), param)
    if not (sentences := sentences_of(text)):
        raise nothing_to_say(param)
    if skips:
        sentences = readable(voice, sentences) or sentences
    for sentence in sentences:
        require_script(voice, sentence, param)
    # Each run of Kokoro also makes a third of a second of silence, at the cost of as much speech.
    return short_ones_joined(sentences) if voice.entry.config.backend == "kokoro" else sentences


def _synthesize(voice: Voice, sentence: str, speed: float, cpu_only: bool) -> bytes:
    from appliance.media.speech.synthesis import synthesize  # only the child needs its libraries

    return synthesize(voice, sentence, speed, cpu_only)


class Speaker:
    def __init__(self, settings: Settings, in_game_mode: Callable[[], bool]) -> None:
        self.process = WarmProcess("speech", settings)
        self._background = WarmProcess("speech", settings, background=True)
        self._in_game_mode = in_game_mode

    async def say(self, voice: Voice, sentence: str, speed: float = 1, can_wait: bool = False) -> bytes:
        """As PCM. Keys take turns by the sentence."""
        require_script(voice, sentence)
        arguments = voice, sentence, speed, self._in_game_mode()
        process = self._background if can_wait else self.process
        return await process.run(_synthesize, *arguments, seconds=SENTENCE_SECONDS)

    def reading(self, voice: Voice, speed: float = 1) -> Callable[[str], Awaitable[bytes]]:
        """Says each sentence of one text. A long text goes on in the background, and so holds up nobody."""
        said = 0

        async def say(sentence: str) -> bytes:
            nonlocal said
            can_wait, said = said > LONG_CHARACTERS, said + len(sentence)
            return await self.say(voice, sentence, speed, can_wait)

        return say

    async def rest(self) -> None:
        await asyncio.gather(self.process.rest(), self._background.rest())

    async def close(self) -> None:
        await asyncio.gather(self.process.close(), self._background.close())

    def warm(self, voice: Voice) -> None:
        self.process.warm(_synthesize, voice, "1", 1, self._in_game_mode())
