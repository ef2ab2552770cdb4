import base64
import io
import json
import time

import openai
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from appliance.api.media.assets import byte_range
from appliance.media.assets import AssetStore
from appliance.store.database import Database
from appliance.store.settings import Settings
from tests.support.inputs import clips, samples
from tests.support.inputs.samples import saved, uri
from tests.support.media_server import fetched


def picture(item):
    return Image.open(io.BytesIO(base64.b64decode(item.b64_json)))


def test_the_sdks_image_calls(media_server, tmp_path):
    images = media_server.sdk.images
    reply = images.generate(
        model="gpt-image-2", prompt="a fox", size="96x48", n=2, output_format="jpeg", extra_body={"seed": 5}
    )
    assert [(picture(item).size, picture(item).format, item.seed) for item in reply.data] == [
        ((96, 48), "JPEG", 5),
        ((96, 48), "JPEG", 6),
    ]
    assert Image.open(fetched(media_server, reply.data[0].url, tmp_path)).size == (96, 48)
    edited = images.edit(
        prompt="a hat", image=[("a.png", samples.png(1)), ("b.png", samples.png(2))], size="32x32"
    )
    assert picture(edited.data[0]).size == (32, 32)
    assert [
        len(value) for value in media_server.endpoint.requests[-1].fields.values() if isinstance(value, list)
    ] == [2]
    *_, last = images.generate(prompt="a fox", stream=True)
    assert (last.type, picture(last).size) == ("image_generation.completed", (64, 64))


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"size": "huge"}, 400, "size"),
        ({"size": "9999x9999"}, 400, "4096"),
        ({"model": "absent"}, 404, "no model"),
        ({"model": "qwen"}, 400, "Use painter"),
    ],
)
def test_image_refusals(media_server, options, status, words):
    with pytest.raises(openai.APIStatusError, match=words) as refused:
        media_server.sdk.images.generate(prompt="a", **options)
    assert refused.value.status_code == status


def test_with_no_back_end_there_is_no_picture(server):
    response = server.http.post("/v1/images/generations", json={"prompt": "a", "model": "flux1-schnell-fp8"})
    assert response.status_code == 503
    assert "No model for image is set up" in response.text


def test_a_video_gets_a_soundtrack_with_streamed_progress(media_server, tmp_path):
    video = clips.make_clip(tmp_path / "silent.mp4", 2).read_bytes()
    response = media_server.http.post(
        "/v1/videos/generations",
        data={"model": "mmaudio", "prompt": "piano", "stream": "true"},
        files={"video": video},
    )
    *_, last = (json.loads(line[6:]) for line in response.text.splitlines() if line.startswith("data: {"))
    clip = clips.decode(fetched(media_server, last["url"], tmp_path))
    assert last["type"] == "video_generation.completed"
    assert clip.numbers == list(range(20))
    assert clip.tone(0.5, 1.5) == pytest.approx(660, abs=5)


def test_predictions(media_server, tmp_path):
    scene = Image.new("RGB", (640, 640), "grey")
    scene.paste("red", (96, 128, 256, 320))

    def predict(model, **given):
        return media_server.http.post(
            "/v1/predictions", json={"model": model, "input": {"image": uri(saved(scene))} | given}
        ).json()

    assert {found["name"] for found in predict("yolo11n")["output"]["detections"]} == {"red"}
    mask = predict("sam2", points=[{"x": 150, "y": 200, "label": 1}], mask_type="binary", output_format="png")
    assert Image.open(fetched(media_server, mask["output"]["url"], tmp_path)).convert(
        "L"
    ).getbbox() == pytest.approx((96, 128, 256, 320), abs=4)
    assert predict("sam2", multiview=True)["error"]["param"] == "input.multiview"
    assert predict("yolo11n", video="AAAA")["error"]["param"] == "input"


def test_an_asset_is_served_in_ranges(media_server):
    url = media_server.sdk.images.generate(prompt="a", response_format="url").data[0].url
    whole = media_server.http.get(url)
    assert whole.headers["content-type"] == "image/png"
    assert media_server.http.head(url).headers["content-length"] == str(len(whole.content))
    for asked, part in (("2-5", slice(2, 6)), ("7-", slice(7, None)), ("-4", slice(-4, None))):
        response = media_server.http.get(url, headers={"range": f"bytes={asked}"})
        assert (response.status_code, response.content) == (206, whole.content[part])
    assert media_server.http.get(url, headers={"range": "bytes=999999-"}).status_code == 416
    assert {
        media_server.http.get(f"/assets/{name}").status_code for name in ("0" * 32 + ".png", "..%2Fowner.key")
    } == {404}


@given(st.from_regex(r"bytes=\d{0,3}-\d{0,3}", fullmatch=True) | st.text(), st.integers(1, 999))
def test_a_range_stays_inside_its_file(header, size):
    start, end = byte_range(header, size) or (0, size)
    assert start >= 0 and end <= size


def test_assets_expire_and_whoever_has_most_makes_room(home, monkeypatch):
    database = Database(home.database)
    store = AssetStore(home, database, Settings(asset_mb=1))

    def add(owner):
        (path := home.root / "new").write_bytes(bytes(300_000))
        return store.add(owner, path, {"extension": "png"})

    assets = [add(owner) for owner in "abbb"]
    assert [(bool(store.get(asset.id)), asset.path.exists()) for asset in assets] == [
        (kept, kept) for kept in (True, False, True, True)
    ]
    later = time.time() + 8 * 86400
    monkeypatch.setattr(database.clock, "now", lambda: later)
    assert store.get(assets[0].id) is None
    store.trim()
    assert not any(asset.path.exists() for asset in assets)
