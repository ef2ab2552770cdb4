"""Masks, and what a result says of the arguments that had no effect."""

import io
import re

import numpy as np
import openai
import pytest
import tomlkit
from PIL import Image

from tests.api.media.test_media_routes import picture
from tests.support.inputs.samples import uri
from tests.support.media_server import ended, fetched, start, step
from tests.support.peers.image_endpoint import ImageEndpoint
from tests.support.server import Server

PHOTO = Image.fromarray(np.random.default_rng(0).integers(0, 256, (100, 150, 3), np.uint8))
TEAL = (0, 128, 128)


def png(image):
    image.save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def left_third(mode, outside, inside, size=PHOTO.size):
    mask = Image.new(mode, size, outside)
    mask.paste(inside, (0, 0, size[0] // 3, size[1]))
    return png(mask)


def assert_only_the_left_third_changed(result):
    assert (result.size, result.getpixel((20, 50))) == (PHOTO.size, TEAL)
    assert np.array_equal(np.asarray(result)[:, 52:], np.asarray(PHOTO)[:, 52:])


@pytest.mark.parametrize(
    "mask",
    [left_third("RGBA", "white", (0, 0, 0, 0)), left_third("L", 0, 255), left_third("1", 0, 1, (300, 200))],
    ids=["transparent", "white", "larger"],
)
def test_an_edit_changes_only_what_its_mask_allows(media_server, mask):
    reply = media_server.sdk.images.edit(prompt="a hat", image=png(PHOTO), mask=mask)
    assert_only_the_left_third_changed(picture(reply.data[0]))
    sent = Image.open(io.BytesIO(media_server.endpoint.requests[-1].fields["mask"][0]))
    assert (sent.size, sent.getpixel((20, 50))[3], sent.getpixel((90, 50))[3]) == (PHOTO.size, 0, 255)


def test_a_mask_may_be_a_link_in_json(media_server, tmp_path):
    photo, mask = ({"image_url": uri(each)} for each in (png(PHOTO), left_third("L", 0, 255)))
    reply = media_server.http.post("/v1/images/edits", json={"prompt": "a", "images": [photo], "mask": mask})
    assert_only_the_left_third_changed(
        Image.open(fetched(media_server, reply.json()["data"][0]["url"], tmp_path))
    )


def test_a_masked_edit_has_the_size_that_is_asked_for(media_server):
    reply = media_server.sdk.images.edit(
        prompt="a", image=png(PHOTO), mask=left_third("L", 0, 255), size="96x64"
    )
    assert (picture(reply.data[0]).size, picture(reply.data[0]).getpixel((9, 9))) == ((96, 64), TEAL)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (left_third("L", 0, 255, (99, 99)), "not of the shape"),
        (left_third("L", 0, 0), "nothing may"),
        (b"?", "mask"),
    ],
    ids=["square", "black", "junk"],
)
def test_a_bad_mask_is_refused(media_server, mask, words):
    with pytest.raises(openai.BadRequestError, match=words):
        media_server.sdk.images.edit(prompt="a hat", image=png(PHOTO), mask=mask)


def test_the_tool_takes_a_mask(media_server, tmp_path):
    mask = uri(left_third("L", 0, 255))
    references = [{"kind": "image", "data_uri": source} for source in (uri(png(PHOTO)), mask)]
    steps = [step("edit_image", prompt="a", maskImageIndex=-2)]
    steps += [step("edit_image", prompt="a", sourceImageIndex=-1, mask_image_url=mask)]
    first, second = ended(media_server, start(media_server, steps, media_references=references))["artifacts"]
    for artifact in (first, second):
        assert_only_the_left_third_changed(Image.open(fetched(media_server, artifact["url"], tmp_path)))


@pytest.mark.thorough
def test_an_image_model_redraws_when_none_edits(home):
    with ImageEndpoint() as endpoint:
        models = {"drawer": {"backend": "openai", "url": endpoint.url, "tasks": ["image"]}}
        home.catalogue.write_text(tomlkit.dumps({"models": models}))
        with Server(home.root) as server:
            assert "redrawn" in server.sdk.images.edit(prompt="a hat", image=png(PHOTO)).warnings[0]
            with pytest.raises(openai.InternalServerError, match="models pull flux2-klein"):
                server.sdk.images.edit(prompt="a hat", image=[png(PHOTO)] * 2)


def test_a_route_says_what_its_back_end_ignored(media_server):
    generate = media_server.sdk.images.generate
    assert generate(prompt="a", size="64x64", n=2, extra_body={"negative_prompt": "b"}).warnings == []
    assert generate(prompt="a", n=2, extra_body={"seed": 0, "steps": 9}).warnings == [
        "painter ignored the number of steps.",
        "painter ignored the seed.",
    ]


def test_a_tool_says_what_had_no_effect(media_server):
    def warnings(tool, **arguments):
        workflow = ended(media_server, start(media_server, [step(tool, prompt="a", **arguments)]))
        return set(re.findall(r"comfy ignored the [\w ]+|\w+ has no effect", str(workflow["steps"])))

    assert warnings("generate_music", bpm=90, lyrics="la", duration=10, seed=1, expandPrompt=False) == set()
    assert warnings("generate_video", duration=2, aspectRatio="1:1", outputFormat="mp4") == set()
    assert warnings(
        "generate_video", lyrics="la", watermark=True, first_frame_strength=0, outputFormat="wav"
    ) == {
        "comfy ignored the lyrics",
        *(f"{name} has no effect" for name in ("watermark", "first_frame_strength", "outputFormat")),
    }
