"""Speech out, on trained voices. A trained Whisper checks what they say."""

import base64
import json
import shutil

import httpx2
import pytest

from appliance.errors import WorkerFailed
from appliance.media.speech.formats import MEDIA_TYPES, RATE
from tests.support import files
from tests.support.models import voices
from tests.support.models.clients_model import call
from tests.support.models.voices import heard, seconds
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import wait_until

TEXT = "Good morning. Thank you very much."
WORDS = "thank you very much"


def speak(server, **body):
    return server.http.post("/v1/audio/speech", json={"input": TEXT} | body)


def test_the_sdk_gets_speech_by_openais_names(talking):
    sound = talking.sdk.audio.speech.create(
        model="tts-1", voice="alloy", input=f"**{TEXT}** \N{WAVING HAND SIGN}"
    )
    assert sound.response.headers["content-type"] == "audio/mpeg"
    assert WORDS in heard(talking, sound.content)


@pytest.mark.parametrize(
    ("form", "start"), [("opus", b"OggS"), ("aac", b"\xff\xf1"), ("flac", b"fLaC"), ("wav", b"RIFF")]
)
def test_each_format_decodes(talking, form, start):
    response = speak(talking, response_format=form)
    assert response.headers["content-type"] == MEDIA_TYPES[form]
    assert response.content.startswith(start)
    assert 1.8 < seconds(response.content) < 4.5


def test_speed(talking):
    slow, usual, fast = (len(speak(talking, response_format="pcm", speed=x).content) for x in (0.25, 1, 4))
    assert 2.5 < slow / usual < 5.5
    assert 2.5 < usual / fast < 5.5


def test_events(talking):
    response = speak(talking, response_format="pcm", stream_format="sse")
    *deltas, done = (json.loads(event.data) for event in httpx2.EventSource(response))
    assert {delta["type"] for delta in deltas} == {"speech.audio.delta"}
    assert max(map(len, response.text.splitlines())) < 65536
    sound = b"".join(base64.b64decode(delta["audio"]) for delta in deltas)
    assert sound == speak(talking, response_format="pcm").content
    usage = done["usage"]
    assert (done["type"], usage["input_tokens"]) == ("speech.audio.done", len(TEXT))
    assert usage["total_tokens"] == len(TEXT) + usage["output_tokens"] > len(TEXT)


@pytest.mark.parametrize("form", ["mp3", "opus"])
def test_sound_comes_early_and_stops_when_the_client_leaves(talking, said, form):
    body = {"input": "Good morning. " * 1000, "response_format": form}
    with talking.http.stream("POST", "/v1/audio/speech", json=body) as response:
        assert len(next(response.iter_bytes(2000))) == 2000
    wait_until(lambda: not talking.services.activity.requests)
    assert len(said) < 100


@pytest.mark.parametrize(
    ("body", "status", "param", "cause"),
    [
        ({"input": " "}, 400, "input", "no words"),
        ({"input": "```\ncode\n```\n\N{WAVING HAND SIGN}"}, 400, "input", "no words"),
        ({"input": "a " * 10_001}, 400, "input", "20,000 characters"),
        ({"input": "Hello. 今日はいい天気ですね。"}, 400, "input", "cannot read the script"),
        ({"voice": "nobody"}, 400, "voice", "such as piper"),
        ({"language": "fr"}, 400, "language", "only en-US"),
        ({"speed": 5}, 400, "speed", "4"),
        ({"response_format": "ogg"}, 400, "response_format", "ogg"),
        ({"model": "whisper"}, 400, "model", "Use piper"),
        ({"model": "kokoro"}, 404, "model", "models pull kokoro"),
    ],
)
def test_bad_input_is_refused_before_any_sound(talking, said, body, status, param, cause):
    response = speak(talking, **body)
    error = response.json()["error"]
    assert (response.status_code, error["param"], said) == (status, param, [])
    assert cause in error["message"]


def test_a_failure_in_mid_stream_does_not_pass_for_the_end(talking, monkeypatch):
    async def failing(_voice, sentence, _speed, _can_wait):
        if sentence.startswith("Thank"):
            raise WorkerFailed("It crashed.")
        return bytes(RATE)

    monkeypatch.setattr(talking.services.speaker, "say", failing)
    assert "It crashed." in speak(talking, stream_format="sse").text
    with pytest.raises(httpx2.TransportError):
        speak(talking, response_format="pcm")


def test_without_a_voice_it_says_what_to_pull(qwen):
    response = speak(qwen, model="tts-1")
    assert response.status_code == 503
    assert "appliance models pull kokoro" in response.text
    assert qwen.http.get("/v1/audio/voices").json() == {"voices": []}


def test_the_lists_and_a_keys_models(talking):
    voice = {"id": "piper", "name": "piper", "language": "en-US", "model": "piper"}
    assert talking.http.get("/v1/audio/voices").json() == {"voices": [voice]}
    assert talking.http.get("/v1/audio/models").json() == {"models": [{"id": "piper", "name": "piper"}]}
    assert talking.sdk.models.retrieve("piper").output_modalities == ["audio"]
    headers = {"authorization": f"Bearer {talking.services.keys.add('mute', models=['whisper'])}"}
    assert talking.http.get("/v1/audio/voices", headers=headers).json() == {"voices": []}
    assert talking.http.post("/v1/audio/speech", json={"input": TEXT}, headers=headers).status_code == 403


def test_a_chat_reply_as_sound_and_its_follow_up(talking):
    messages, create = [{"role": "user", "content": "Hi"}], talking.sdk.chat.completions.create
    aloud = {"model": "default", "modalities": ["text", "audio"]}
    talking.will_say(TEXT)
    audio = (
        create(messages=messages, audio={"voice": "alloy", "format": "wav"}, **aloud).choices[0].message.audio
    )
    sound = base64.b64decode(audio.data)
    assert (audio.transcript, int.from_bytes(sound[40:44], "little")) == (TEXT, len(sound) - 44)
    assert WORDS in heard(talking, sound)

    messages += [{"role": "assistant", "audio": {"id": audio.id}}, {"role": "user", "content": "Again"}]
    talking.will_say(TEXT)
    chunks = list(
        create(messages=messages, audio={"voice": "alloy", "format": "pcm16"}, stream=True, **aloud)
    )
    assert TEXT in talking.prompts[0]
    parts = [chunk.choices[0].delta.to_dict().get("audio", {}) for chunk in chunks]
    assert "".join(part.get("transcript", "") for part in parts) == TEXT
    kinds = [next(iter(part)) for part in parts if part]
    assert "transcript" in kinds[kinds.index("data") :], "the first sentence must not wait for the last"
    assert WORDS in heard(talking, b"".join(base64.b64decode(part.get("data", "")) for part in parts))
    assert (parts[-2]["id"], chunks[-1].choices[0].finish_reason) == (audio.id, "stop")

    messages[1]["audio"]["id"] = "audio_6789abcd"
    assert talking.post(messages=messages).json()["error"]["param"] == "messages[1].audio.id"


def test_a_reply_of_calls_has_no_sound(talking):
    talking.will_say(call("look"))
    tools = [{"type": "function", "function": {"name": "look"}}]
    message = talking.chat(tools=tools, modalities=["text", "audio"])["choices"][0]["message"]
    assert (message["tool_calls"][0]["function"]["name"], "audio" in message) == ("look", False)


@pytest.mark.thorough
def test_the_speak_tool_is_offered_only_on_request(talking):
    talking.will_say("Hello.")
    talking.chat()
    assert "speak" not in talking.prompts[0]
    talking.will_say(call("speak", text=TEXT), "Here.")
    asking = [{"role": "user", "content": "Speak this text aloud."}]
    (result,) = talking.chat(messages=asking, sogni_tools=True)["sogni_tool_results"]
    (asset,) = result["output_assets"]
    assert asset["mime_type"] == "audio/mpeg"
    assert WORDS in heard(talking, talking.http.get(asset["url"]).content)


@pytest.mark.thorough
def test_damaged_voices_are_named_and_spoil_no_other(tmp_path):
    (tmp_path / "cut.onnx").write_bytes(files.piper().read_bytes()[:1000])
    shutil.copy(f"{files.piper()}.json", tmp_path / "cut.onnx.json")
    (tmp_path / "bare.onnx").touch()
    models = {name: {"backend": "piper", "path": str(tmp_path / f"{name}.onnx")} for name in ("cut", "bare")}
    with ScriptedServer(voices.make_home(tmp_path, **models), random_models.hybrid()) as server:
        for name, cause in (("cut", "cut.onnx could not be loaded"), ("bare", "bare.onnx.json")):
            response = speak(server, model=name)
            assert (response.status_code, cause in response.text) == (503, True)
        assert speak(server, voice="piper").is_success


@pytest.mark.thorough
def test_kokoro_speaks_its_languages_and_whisper_translates(tmp_path):
    whisper = {"backend": "whisper", "path": str(files.whisper("base"))}
    home = voices.make_home(tmp_path, kokoro=voices.kokoro(), whisper=whisper)
    with ScriptedServer(home, random_models.hybrid()) as server:
        listed = server.http.get("/v1/audio/voices").json()["voices"]
        assert listed[0]["id"] == "af_heart"
        assert {v["language"] for v in listed} == {"en-US", "en-GB", "es", "fr", "hi", "it", "pt-BR"}
        parts = server.services.models.latest.find("kokoro").config.parts
        assert {voice["id"] for voice in listed} - {"piper"} == parts.keys() - {"tokenizer"}

        assert heard(server, speak(server, input="It is 21°C.").content) == "it is 21 degrees celsius"
        assert heard(server, speak(server, input="Good night.", voice="fable").content) == "good night"
        spanish = speak(server, input="La casa es muy grande.", language="es").content
        assert heard(server, spanish, "Spanish") == "la casa es muy grande"
        translation = server.http.post("/v1/audio/translations", files={"file": spanish})
        assert "house is very" in translation.json()["text"]
