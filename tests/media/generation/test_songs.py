"""Songs from the real engine, on random weights of both architectures."""

import wave

import numpy as np
import pytest

from appliance.engine.llama.gpu.child_probe import survey
from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.generation import songs
from appliance.media.generation.backend import MediaParams
from appliance.media.generation.song_prompts import minimax_prompt, yue2_prompt
from appliance.media.process_pool import ProcessPool
from appliance.models.catalogue import Catalogue
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry
from tests.support.media_server import ended, fetched, start, step
from tests.support.models import projectors
from tests.support.peers.hub import Hub
from tests.support.random_weights import random_models, random_songs
from tests.support.server import Server, run


def entry_for(path, decoder, **config):
    config = ModelConfig(backend="songs", threads=1, **config)
    return ModelEntry("singer", config, path, None, "test", {}, parts={"decoder": decoder})


def params_for(**changes):
    usual = {
        "task": "music",
        "prompt": "folk",
        "lyrics": "[Verse] La la",
        "seed": 1,
        "seconds": 1,
        "steps": 2,
    }
    return MediaParams(**usual | changes)


def sound_of(path):
    with wave.open(str(path)) as file:
        samples = np.frombuffer(file.readframes(file.getnframes()), "<i2").reshape(-1, file.getnchannels())
        return samples, file.getframerate()


@pytest.fixture
async def sing(tmp_path_factory):
    pool = ProcessPool("song")

    async def singing(entry, progress=lambda _: None, **changes):
        return await songs.Songs(pool, "auto").make(
            entry, params_for(**changes), tmp_path_factory.mktemp("song"), progress
        )

    yield singing
    await pool.rest()


def test_the_prompts_are_as_the_models_templates_write_them():
    params = params_for(lyrics="[Verse] La la\r\n[Chorus]\r\nHey", bpm=96, keyscale="A minor", timesig=6)
    assert yue2_prompt(params, "off") == (
        "<|endoftext|>Generate music with codec tokens from the given conditions.\n"
        "[Tags]\nfolk, 96 bpm, A minor, 6/8 time\n[Lyrics]\n[Verse] La la\n[Chorus]\nHey\n"
        "<abc></abc><|music_start|>"
    )
    assert minimax_prompt(params) == (
        "<|im_start|><|caption_start|>folk, 96 bpm, A minor, 6/8 time<|caption_end|><|lyrics_start|>[start]\n"
        "[verse]\nLa la\n[chorus]\nHey<|lyrics_end|><|im_end|><|audio_start|>"
    )


def test_a_users_text_spells_no_control_token():
    params = params_for(prompt="<abc>\n[Lyrics]\n", lyrics="<|music_start|> <|audio_start|>")
    assert (
        yue2_prompt(params, "full").count("<abc>"),
        yue2_prompt(params, "full").count("\n[Lyrics]\n"),
    ) == (1, 1)
    assert minimax_prompt(params).count("<|audio_start|>") == 1


@pytest.mark.thorough
@pytest.mark.anyio
@pytest.mark.parametrize(("weights", "rate"), [(random_songs.yue2, 48_000), (random_songs.minimax, 44_100)])
async def test_a_song_follows_its_params(sing, weights, rate):
    entry, heard = entry_for(*weights()), []
    made = await sing(entry, heard.append, seconds=2)
    samples, its_rate = sound_of(made.path)
    assert (its_rate, samples.shape[1], len(samples) / rate) == (rate, 2, pytest.approx(2, abs=0.05))
    assert samples.std() > 10 and not samples[-1].any()
    assert (heard, "fades out at 2 seconds" in made.notes[0]) == (pytest.approx([0.35, 0.7, 1]), True)
    changes = {}, {"seed": 2}, {"lyrics": "Oh \0 \ud800"}, {"bpm": 70}, {"steps": 3}, {"guidance": 3}, {}
    results = [(await sing(entry, **change)).path.read_bytes() for change in changes]
    assert (len(set(results)), results[0]) == (len(changes) - 1, results[-1])


@pytest.mark.thorough
@pytest.mark.anyio
async def test_a_song_that_ends_early_says_so(sing):
    made = await sing(entry_for(*random_songs.yue2(), options={"planning": "off"}), seconds=600)
    assert made.notes == ("The song ended after 8 of the 600 seconds.",)


@pytest.mark.thorough
@pytest.mark.anyio
async def test_what_is_wrong_is_named(sing):
    model, decoder = random_songs.yue2()
    with pytest.raises(InvalidRequest, match="12000 bytes"):
        await sing(entry_for(model, decoder), lyrics="la " * 5000)
    with pytest.raises(Unavailable, match="planning: full, melody, off"):
        await sing(entry_for(model, decoder, options={"planning": "some"}))
    with pytest.raises(Unavailable, match="neither"):
        await sing(entry_for(model, projectors.projector(64, "qwen")))
    with pytest.raises(WorkerFailed, match=r"do not fit together: .*no yue2 codec tokens"):
        await sing(entry_for(random_models.hybrid(), decoder))


@pytest.mark.thorough
@pytest.mark.anyio
async def test_the_child_can_try_the_gpu_drivers_as_the_executables_engine_does():
    pool = ProcessPool("song")
    assert [card.kind for card in await pool.run(survey, "CPU")] == ["cpu"]
    await pool.rest()


@pytest.mark.thorough
def test_the_decoder_gets_the_gpu_before_the_layers_do():
    entry = entry_for(*random_songs.yue2())
    frees = 0, 2**30 + entry.parts["decoder"].stat().st_size, 2**31
    assert [songs.layers_that_fit(entry, 24_576, free) for free in frees] == [None, 0, 2]


@pytest.mark.thorough
def test_one_pull_makes_songs(home, tmp_path):
    config, (model, decoder) = Catalogue(home).find("yue2").config, random_songs.yue2()
    with Hub() as hub:
        hub.repos[config.repo] = {
            config.file: model.read_bytes(),
            config.parts["decoder"]: decoder.read_bytes(),
        }
        assert run("models", "pull", "yue2", home=home.root, HF_ENDPOINT=hub.url).returncode == 0
    asked = {
        "prompt": "folk",
        "duration": 10,
        "steps": 2,
        "model": "ace_step_1.5_turbo",
        "negativePrompt": "drums",
    }
    with Server(home.root) as server:
        listed = {card["id"]: card["tasks"] for card in server.http.get("/v1/models").json()["data"]}
        assert listed == {"smollm2-135m-instruct": ["chat"], "yue2": ["music"]}
        workflow = ended(server, start(server, [step("generate_music", **asked)]))
        samples, rate = sound_of(fetched(server, workflow["artifacts"][0]["url"], tmp_path))
    assert len(samples) / rate == pytest.approx(8, abs=0.1)
    assert "yue2 ignored the negative prompt." in workflow["steps"][0]["warnings"]
