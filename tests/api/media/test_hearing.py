"""Speech in as clients ask for it, and how long the models for speech stay loaded."""

import asyncio
import os
import time

import pytest

from appliance.errors import Unavailable
from appliance.media import warm_process
from appliance.media.input.transcription.languages import NAMES, language_code
from appliance.media.warm_process import WarmProcess
from appliance.store.settings import Settings
from tests.support import files
from tests.support.inputs import samples
from tests.support.models.voices import words


@pytest.mark.parametrize(
    ("given", "code"),
    [(None, ""), ("auto", ""), ("English", "en"), ("pt_BR", "pt"), ("nb-NO", "no"), ("Mandarin", "zh")],
)
def test_languages_as_clients_name_them(given, code):
    assert language_code(given) == code


def test_the_languages_are_whispers():
    from faster_whisper.tokenizer import _LANGUAGE_CODES

    assert NAMES.keys() == set(_LANGUAGE_CODES)


def test_usage_and_translations(talking):
    audio, spoken = talking.sdk.audio, {"model": "whisper-1", "file": samples.speech()}
    transcription = audio.transcriptions.create(**spoken, language="auto")
    assert words(transcription.text) == words(files.SENTENCE)
    assert (transcription.usage.type, transcription.usage.seconds) == ("duration", 3)
    form = {"data": {"response_format": "verbose_json"}, "files": {"file": samples.speech()}}
    translation = talking.http.post("/v1/audio/translations", **form).json()
    assert (translation["task"], "kitchen" in translation["text"]) == ("translate", True)
    form = {"data": {"language": "Klingon"}, "files": {"file": samples.speech()}}
    assert talking.http.post("/v1/audio/transcriptions", **form).json()["error"]["param"] == "language"


@pytest.mark.thorough
def test_game_mode_ends_both_processes_and_speech_goes_on(talking):
    def round_trip():
        sound = talking.sdk.audio.speech.create(model="tts-1", voice="alloy", input="Thank you.").content
        assert talking.sdk.audio.transcriptions.create(model="whisper-1", file=sound).text

    processes = talking.services.speaker.process, talking.services.reader.transcriber.process
    round_trip()
    assert [process.is_warm for process in processes] == [True, True]
    assert talking.http.post("/admin/pause").is_success
    try:
        assert [process.is_warm for process in processes] == [False, False]
        round_trip()
    finally:
        talking.http.post("/admin/resume")


@pytest.mark.thorough
@pytest.mark.anyio
async def test_a_process_outlives_a_caller_who_leaves_but_not_a_job_that_goes_on(monkeypatch):
    process = WarmProcess("test", Settings(max_queue=0))
    try:
        first = await process.run(os.getpid)
        job = asyncio.create_task(process.run(time.sleep, 0.2))
        await asyncio.sleep(0.05)
        with pytest.raises(Unavailable, match="queue"):
            await process.run(os.getpid)
        job.cancel()
        await asyncio.wait([job])
        assert await process.run(os.getpid) == first

        monkeypatch.setattr(warm_process, "GRACE_SECONDS", 0)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(process.run(time.sleep, 600), 0.05)
        assert await process.run(os.getpid) != first
    finally:
        await process.close()


@pytest.mark.thorough
@pytest.mark.anyio
async def test_an_idle_process_ends_when_other_models_would():
    process = WarmProcess("test", Settings(idle_unload_minutes=0.002))
    await process.run(os.getpid)
    assert process.is_warm
    await asyncio.sleep(0.2)
    assert not process.is_warm
