"""The catalogue's entries, with their own options, on the real library and random weights of their kind.

python packaging/run_tests.py --diffusion -m slow -k diffusion_catalogue
"""

from dataclasses import replace

import pytest
from PIL import Image

from appliance.media.generation.diffusion_library import loaded
from appliance.media.generation.diffusion_settings import read_setup
from appliance.media.input.containers import open_media
from appliance.models.catalogue import Catalogue
from tests.media.generation.test_diffusion import entry_for
from tests.support.random_weights import random_catalogue

pytestmark = [pytest.mark.slow, pytest.mark.anyio, pytest.mark.timeout(3600)]
CLIP = {"width": 64, "height": 64, "seconds": 0.5, "fps": 8}


@pytest.fixture
def entry(home):
    def with_weights(model_id, path, parts):
        config = Catalogue(home).find(model_id).config
        assert parts.keys() == config.parts.keys()
        return entry_for(path, parts, options=config.options, threads=1), config.defaults.guidance

    return with_weights


def without_text(entry):
    """umT5 takes minutes for each prompt."""
    parts = {role: path for role, path in entry.parts.items() if role != "t5xxl"}
    return {"entry": replace(entry, parts=parts), "prompt": ""}


def family_of(entry):
    """Runs in the child."""
    return loaded(read_setup(entry)).family


def frames_of(path):
    with open_media(path) as container:
        frames = [frame.to_image() for frame in container.decode(video=0)]
    assert [frame.size for frame in frames] == [(64, 64)] * 5
    assert all(len(frame.getcolors(64 * 64)) > 100 for frame in frames)
    return [frame.tobytes() for frame in frames]


def pixels_of(path):
    with Image.open(path) as picture:
        assert len(picture.getcolors(picture.width * picture.height)) > 100
        return picture.tobytes()


@pytest.mark.parametrize("model_id", ["flux2-klein", "wan2.2-5b"])
async def test_the_8_bit_entries_differ_only_in_their_files(home, model_id):
    small, large = (Catalogue(home).find(name).config for name in (model_id, f"{model_id}-q8"))
    assert (small.options, small.defaults, small.parts.keys()) == (
        large.options,
        large.defaults,
        large.parts.keys(),
    )


async def test_klein_makes_and_edits(diffuser, entry, pictures, tmp_path):
    (klein, guidance), (red, blue) = entry("flux2-klein", *random_catalogue.klein()), pictures
    mask = Image.new("L", (48, 40))
    mask.paste(255, (0, 0, 20, 40))
    mask.save(tmp_path / "mask.png")
    requests = [
        {"task": "image"},
        {"task": "image", "prompt": "a whale"},
        {"task": "image", "images": (red,), "strength": 1, "mask": tmp_path / "mask.png"},
        {"task": "edit", "images": (red,)},
        {"task": "edit", "images": (red, blue)},
        {"task": "edit", "images": (red,), "mask": tmp_path / "mask.png"},
    ]
    made = [await diffuser.make(entry=klein, guidance=guidance, width=64, height=64, **r) for r in requests]
    assert len({*map(pixels_of, made)}) == len(requests)
    assert "negative_prompt" not in diffuser.last.used
    assert await diffuser.process_pool.run(family_of, klein) == "Flux.2 klein"


async def test_z_image_follows_its_prompt(diffuser, entry):
    model, guidance = entry("z-image-turbo", *random_catalogue.z_image())
    asked = {"entry": model, "guidance": guidance, "steps": 1, "width": 64, "height": 64}
    assert pixels_of(await diffuser.make(**asked)) != pixels_of(await diffuser.make(prompt="a hen", **asked))
    assert await diffuser.process_pool.run(family_of, model) == "Z-Image"


async def test_qwen_image_edit_follows_its_picture(diffuser, entry, pictures):
    model, guidance = entry("qwen-image-edit", *random_catalogue.qwen_image_edit())
    asked = {"entry": model, "guidance": guidance, "steps": 1, "width": 64, "height": 64}
    assert len({pixels_of(await diffuser.make("edit", images=(each,), **asked)) for each in pictures}) == 2
    assert "negative_prompt" in diffuser.last.used


async def test_wan_5b_starts_from_a_photo(diffuser, entry, pictures):
    model, _ = entry("wan2.2-5b", *random_catalogue.wan_5b())
    asked = CLIP | without_text(model) | {"guidance": 1, "steps": 1}
    red, blue = [frames_of(await diffuser.make("animate", images=(each,), **asked)) for each in pictures]
    assert red != blue
    assert await diffuser.process_pool.run(family_of, asked["entry"]) == "Wan2.2-TI2V-5B"


async def test_wan_5b_reads_a_prompt(diffuser, entry):
    model, _ = entry("wan2.2-5b", *random_catalogue.wan_5b())
    # Guidance would double umT5's minutes.
    assert len({*frames_of(await diffuser.make("video", model, guidance=1, steps=1, **CLIP))}) == 5


@pytest.mark.parametrize("model_id", ["wan2.2-14b-t2v", "wan2.2-14b-i2v"])
async def test_wan_14b_runs_both_of_its_models(diffuser, entry, pictures, model_id):
    """It takes 11 GB."""
    animates, heard = model_id.endswith("i2v"), []
    model, _ = entry(model_id, *random_catalogue.wan_14b(36 if animates else 16))
    given = (
        {"task": "animate", "images": pictures[:1], "end_image": pictures[1]}
        if animates
        else {"task": "video"}
    )
    frames_of(
        await diffuser.make(
            **without_text(model), guidance=1, steps=2, progress=heard.append, **CLIP, **given
        )
    )
    assert {0.5, 0.9} <= {round(done, 3) for done in heard}
