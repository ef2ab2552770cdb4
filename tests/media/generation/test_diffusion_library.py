"""The real library on random weights: python packaging/run_tests.py --diffusion -m slow -k diffusion"""

import asyncio
import inspect
import typing

import pytest
from PIL import Image

from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.editing.encoding import encode_video
from appliance.media.generation import diffusion_library, diffusion_settings
from appliance.media.input.containers import open_media
from tests.media.generation.conftest import square
from tests.media.generation.test_diffusion import entry_for
from tests.support.random_weights import random_diffusion

pytestmark = [pytest.mark.slow, pytest.mark.anyio]
CLIP = {"prompt": "", "steps": 1, "guidance": 1, "seconds": 0.5, "fps": 8}


def frames_of(path):
    with open_media(path) as container:
        assert container.streams.video[0].average_rate == CLIP["fps"]
        frames = [frame.to_image() for frame in container.decode(video=0)]
    assert [frame.size for frame in frames] == [(32, 32)] * 5
    return [frame.tobytes() for frame in frames]


async def test_an_image_follows_its_params(diffuser):
    heard = []
    with Image.open(await diffuser.make(width=64, height=48, steps=4, progress=heard.append)) as picture:
        assert (picture.format, picture.mode, picture.size, picture.info) == ("PNG", "RGB", (64, 48), {})
        assert len(picture.getcolors(64 * 48)) > 1000
    assert heard == sorted(heard)
    assert [done for done in heard if done > 0.101] == pytest.approx([0.3, 0.5, 0.7, 0.9, 1])
    first = await diffuser.bytes()
    for change in ({"seed": 2}, {"prompt": "a whale"}, {"steps": 3}, {"guidance": 9}):
        assert await diffuser.bytes(**change) != first, change
    assert await diffuser.bytes() == first


def loaded_model():
    """Runs in the child."""
    return diffusion_library._model.setup.loading, diffusion_library.listener.find("^(Version):")


async def test_the_model_stays_loaded_until_another_is_wanted(diffuser):
    first = await diffuser.bytes()
    heun = entry_for(diffuser.flux.path, threads=1, options={"sampler": "heun"})
    assert await diffuser.bytes(entry=heun) != first
    loading, just_loaded = await diffuser.process_pool.run(loaded_model)
    assert "model_path" in loading and not just_loaded
    options = {"flash_attention": True, "vae_tiling": True, "offload_to_cpu": True, "weight_type": "q8_0"}
    await diffuser.make(entry=entry_for(*random_diffusion.flux_in_parts(), threads=1, options=options))
    loading, just_loaded = await diffuser.process_pool.run(loaded_model)
    assert "diffusion_model_path" in loading and just_loaded


async def test_a_starting_image_and_references_shape_the_result(diffuser, pictures):
    red, blue = pictures
    results = [
        await diffuser.bytes(),
        await diffuser.bytes(images=(red,), strength=0.3),
        await diffuser.bytes(images=(blue,), strength=0.3),
        await diffuser.bytes(images=(blue,), strength=0.9),
        await diffuser.bytes("edit", images=(red,)),
        await diffuser.bytes("edit", images=(red, blue)),
    ]
    assert len(set(results)) == len(results)
    Image.new("RGB", (900, 8)).save(red)
    with pytest.raises(InvalidRequest, match="too narrow"):
        await diffuser.make("edit", images=(red,))


async def test_a_prompt_stays_text(diffuser):
    plain = await diffuser.bytes(prompt="a fox")
    # Read as markup, the first two would equal the plain prompt, and the third would crash.
    for prompt in ("a fox<lora:absent:1>", "a (fox:1.0)", "a (fox:.)", "a fox\0 and \ud800 a hen"):
        assert await diffuser.bytes(prompt=prompt) != plain, prompt


async def test_cancelling_ends_the_work(diffuser):
    child = await diffuser.child()
    (job := await diffuser.sampling()).cancel()
    with pytest.raises(asyncio.CancelledError):
        await job
    assert not child.is_running()


async def test_a_killed_child_fails_only_its_job(diffuser):
    first, child = await diffuser.bytes(), await diffuser.child()
    doomed = await diffuser.sampling()
    waiting = asyncio.create_task(diffuser.bytes())
    child.kill()
    with pytest.raises(WorkerFailed, match="crashed"):
        await doomed
    assert await waiting == first


async def test_a_load_failure_gives_the_librarys_cause(diffuser, tmp_path):
    (junk := tmp_path / "junk.safetensors").write_bytes(b"<html>Sign in to download</html>")
    model, parts = random_diffusion.flux_in_parts()
    for entry, cause in [
        (entry_for(junk), r"junk\.safetensors"),
        (entry_for(model), "tensor 'first_stage_model.* not in model file"),
        (entry_for(model, parts | {"t5xxl": junk}), r"junk\.safetensors"),
    ]:
        with pytest.raises(WorkerFailed, match=f"painter cannot be loaded: .*{cause}") as failure:
            await diffuser.make(entry=entry)
        assert str(tmp_path) not in str(failure.value)
    with pytest.raises(Unavailable, match="no text encoder"):
        await diffuser.make(entry=entry_for(model, {"vae": parts["vae"]}))
    with pytest.raises(InvalidRequest, match=r"\(Flux\) cannot make video"):
        await diffuser.make("video")


async def test_no_gpu_layers_means_no_gpu_driver(diffuser):
    await diffuser.make()
    before = await diffuser.child()
    await diffuser.make(entry=entry_for(diffuser.flux.path, threads=1, gpu_layers=0))
    assert not before.is_running()
    assert not [area.path for area in (await diffuser.child()).memory_maps() if "vulkan" in area.path]


async def test_without_a_vulkan_driver_the_cpu_works(diffuser, monkeypatch):
    monkeypatch.setenv("VK_ICD_FILENAMES", "absent.json")
    with Image.open(await diffuser.make()) as picture:
        assert picture.size == (32, 32)


async def test_wan_makes_a_clip_and_follows_a_video(diffuser, tmp_path):
    wan = entry_for(*random_diffusion.wan_vace(), threads=1)
    encode_video((square("white", 2 * i) for i in range(8)), 8, source := tmp_path / "source.mp4")
    free = frames_of(await diffuser.make("video", wan, **CLIP))
    assert len(set(free)) == 5
    assert frames_of(await diffuser.make("video_to_video", wan, video=source, **CLIP)) != free


async def test_wan_animates_between_two_frames(diffuser, pictures):
    wan, (red, blue) = entry_for(*random_diffusion.wan_i2v(), threads=1), pictures
    open_ended = frames_of(await diffuser.make("animate", wan, images=(red,), **CLIP))
    assert frames_of(await diffuser.make("animate", wan, images=(red,), end_image=blue, **CLIP)) != open_ended


def known_names():
    """Runs in the child."""
    from stable_diffusion_cpp import stable_diffusion as names

    maps = names.SAMPLE_METHOD_MAP, names.SCHEDULER_MAP, names.GGML_TYPE_MAP, names.PREDICTION_MAP
    return [*map(set, maps), set(inspect.signature(names.StableDiffusion).parameters)]


async def test_the_library_knows_every_name_that_an_entry_may_use(diffuser):
    kinds = ("Sampler", "Scheduler", "WeightType", "Prediction")
    ours = [typing.get_args(getattr(diffusion_settings, kind)) for kind in kinds]
    ours.append(diffusion_settings.ROLES.values())
    for names, known in zip(ours, await diffuser.process_pool.run(known_names), strict=True):
        assert set(names) <= known
