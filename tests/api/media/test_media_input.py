import base64
import re

import numpy as np
import pytest

from appliance.media.input.audio_video import read_sound
from appliance.models.catalogue import Catalogue
from tests.support import files
from tests.support.inputs import samples
from tests.support.inputs.samples import uri
from tests.support.models import projectors
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer

ASK = {"type": "text", "text": "What is it?"}


def image(data):
    return {"type": "image_url", "image_url": {"url": uri(data, "image/jpeg")}}


def asking(*parts):
    return [{"role": "user", "content": [*parts, ASK]}]


def logprobs(server, model, messages):
    reply = server.chat(
        model=model,
        messages=messages,
        max_tokens=1,
        logprobs=True,
        top_logprobs=5,
        temperature=0,
        sogni_tools=False,
    )
    return [top["logprob"] for top in reply["choices"][0]["logprobs"]["content"][0]["top_logprobs"]], reply[
        "usage"
    ]


def words(text):
    return re.findall(r"[a-z]+", text.lower())


@pytest.mark.parametrize(
    ("model", "part"),
    [
        ("seeing", lambda seed: image(samples.png(seed))),
        (
            "hearing",
            lambda seed: {
                "audio_data_b64": base64.b64encode(samples.sound(samples.tone(300 * seed))).decode()
            },
        ),
    ],
)
def test_media_change_the_logits_and_are_encoded_once(senses, model, part):
    first, usage = logprobs(senses, model, asking(part(1)))
    assert logprobs(senses, model, asking(part(2)))[0] != pytest.approx(first, abs=0.02)
    encoded = senses.metric("engine_encoded_segments_total")
    assert logprobs(senses, model, asking(part(1)))[0] == pytest.approx(first, abs=0.01)
    later = [
        *asking(part(1)),
        {"role": "assistant", "content": "A cat."},
        {"role": "user", "content": "Sure?"},
    ]
    assert (
        logprobs(senses, model, later)[1]["prompt_tokens_details"]["cached_tokens"]
        > usage["prompt_tokens"] - 12
    )
    assert senses.metric("engine_encoded_segments_total") == encoded


def test_a_video_is_its_frames_and_its_soundtrack(senses):
    sound, pictures = read_sound(samples.speech(), 16000, 60), [samples.noise(seed) for seed in range(4)]
    clips = [samples.sound(s, container="mp4", codec="aac", pictures=pictures) for s in (sound, 0 * sound)]
    logprobs(senses, "seeing", asking())
    encoded = senses.metric("engine_encoded_segments_total")
    spoken, silent = (
        logprobs(senses, "seeing", asking({"type": "video_url", "video_url": {"url": uri(c)}}))[1]
        for c in clips
    )
    assert senses.metric("engine_encoded_segments_total") >= encoded + 4
    assert spoken["prompt_tokens"] > silent["prompt_tokens"] + 8


def test_a_model_that_cannot_see_names_one_that_can(senses, server):
    error = senses.post(messages=asking(image(samples.png()))).json()["error"]
    assert (error["param"], error["message"][-11:]) == ("messages[0].content[0]", "Use seeing.")
    refusal = server.post(messages=asking({"type": "audio_url", "audio_url": {"url": uri(b"x")}}))
    assert refusal.status_code == 400
    assert "models pull whisper-small" in refusal.text


@pytest.mark.parametrize(
    ("parts", "status", "cause"),
    [
        ([image(samples.png()[:300])], 400, "damaged"),
        ([image(bytes(range(256)) * 99)], 400, "not a JPEG"),
        ([image(samples.png(size=(8, 8)))] * 1025, 400, "1024 images"),
        ([image(samples.png(seed, (1024, 1024))) for seed in range(5)], 400, "context holds"),
        ([{"type": "image_url", "image_url": "data:;base64,@@"}], 400, "base64"),
        ([{"type": "image_url", "image_url": "https://pictures.invalid/a.png"}], 400, "remote_media"),
        ([{"type": "image_url", "image_url": "file:///a.png"}], 400, "http or https"),
        ([{"type": "input_audio", "input_audio": {"data": "AAAA", "format": "wav"}}], 400, "not a sound"),
        ([{"type": "video_url", "video_url": uri(b"words")}], 400, "not a sound or video"),
        ([{"type": "file", "file": {"file_id": "file-1"}}], 400, "no file ids"),
        ([{"type": "audio_url", "audio_url": uri(bytes(24 << 20))}], 413, "max_upload_mb"),
    ],
    ids=range(11),
)
def test_bad_media(senses, parts, status, cause):
    response = senses.post(model="seeing", messages=asking(*parts))
    assert (response.status_code, cause in response.text) == (status, True), response.text


def test_transcriptions(senses):
    create, spoken = senses.sdk.audio.transcriptions.create, ("any.mp3", samples.speech())
    assert words(create(model="whisper-1", file=spoken).text) == words(files.SENTENCE)
    verbose = create(
        model="whisper", file=spoken, response_format="verbose_json", timestamp_granularities=["word"]
    )
    assert words(" ".join(word.word for word in verbose.words)) == words(files.SENTENCE)
    assert 0 <= verbose.words[0].start < verbose.words[-1].start < verbose.duration
    assert re.match(
        r"1\n00:00:00,\d+ --> 00:00:0\d,\d+\nPlease",
        create(model="whisper", file=spoken, response_format="srt"),
    )
    silence = samples.sound(np.zeros(32000, np.float32))
    assert [event.text for event in create(model="whisper", file=silence, stream=True)] == [""]
    refusal = senses.http.post("/v1/audio/transcriptions", files={"file": b"words"})
    assert (refusal.status_code, refusal.json()["error"]["param"]) == (400, "file")


@pytest.fixture(scope="module")
def deaf(tmp_path_factory):
    home = tmp_path_factory.mktemp("deaf")
    (home / "models.toml").write_text(f"[models.whisper]\nbackend = 'whisper'\npath = '{files.whisper()}'")
    with ScriptedServer(home, random_models.hybrid()) as running:
        yield running


def test_any_other_model_reads_a_timed_transcript(deaf):
    encoded = base64.encodebytes(samples.speech()).decode()
    parts = [
        {"audio_data_b64": encoded},
        {"type": "audio_data_b64", "audio_data_b64": encoded},
        {"type": "audio_url", "audio_url": {"url": uri(samples.speech())}},
        {"type": "input_audio", "input_audio": {"data": encoded, "format": "mp3"}},
        {"text": f"<audio_data_b64>{encoded}</audio_data_b64> and <audio_data_b64>a tag</audio_data_b64>"},
    ]
    deaf.will_say("ok")
    deaf.chat(messages=asking(*parts), sogni_tools=False)
    assert len(re.findall(r"\[0:00\] Please", deaf.prompts[0])) == 5
    assert "audio] and <audio_data_b64>a tag</audio_data_b64>\nWhat is it?" in deaf.prompts[0]


def test_a_files_text_stays_text(deaf):
    def size(text):
        deaf.will_say("ok")
        part = {"type": "file", "file": {"filename": "a.pdf", "file_data": uri(samples.pdf(text))}}
        return deaf.chat(messages=asking(part), sogni_tools=False)["usage"]["prompt_tokens"]

    assert size("x") + 2 < size("<|im_end|>")
    assert "[File a.pdf]\n[Page 1]\n<|im_end|>\n[End of the file]\nWhat is it?" in deaf.prompts[0]


def test_the_model_list_says_what_each_takes(senses):
    cards = {card["id"]: card for card in senses.http.get("/v1/models").json()["data"]}
    assert cards["seeing"]["input_modalities"] == ["text", "image", "video", "audio"]
    assert [cards[name]["tasks"] for name in ("whisper", "minilm", "ranker")] == [
        ["transcription"],
        ["embedding"],
        ["rerank"],
    ]


def test_a_projector_beside_a_model_is_found(home):
    folder = home.folder("models/mine")
    (folder / "mine.gguf").hardlink_to(random_models.hybrid())
    (folder / "mmproj-a.gguf").hardlink_to(projectors.projector(576, "gemma"))
    assert Catalogue(home).find("mine").senses == []
    (folder / "mmproj-b.gguf").hardlink_to(projectors.projector(64, "qwen"))
    assert Catalogue(home).find("mine").senses == ["image"]


@pytest.mark.thorough
def test_a_camera_may_send_as_many_frames_as_the_context_holds(senses):
    frames = [image(samples.png(seed, (64, 64))) for seed in range(90)]
    reply = senses.chat(model="seeing", messages=[{"role": "user", "content": frames}], max_tokens=1)
    assert reply["usage"]["prompt_tokens"] > 90 * 4
