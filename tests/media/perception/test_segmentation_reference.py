"""Against the sam2 package in torch, on samexporter's export of Hiera-tiny. With -s, figures are printed."""

import json

import msgspec
import numpy as np
import pytest

from appliance.media.editing.encoding import encode_video
from appliance.media.input.pictures import open_picture
from appliance.media.perception.predict import predict
from appliance.media.perception.request import Point, PredictionInput
from appliance.media.perception.sam2 import Mask, Sam2, box_cues
from tests.media.perception.test_segmentation import pixels_of
from tests.support.models.onnx_doubles import entry_for
from tests.support.models.onnx_references import reference

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module")
def folder():
    return reference("sam2")


@pytest.fixture
def entry(folder):
    return entry_for("sam2", folder / "encoder.onnx", decoder=folder / "decoder.onnx")


@pytest.mark.parametrize("prompt", ["points", "box", "both", "grid"])
def test_masks_agree(folder, entry, tmp_path, prompt):
    options = json.loads((folder / "answers.json").read_text())[prompt]
    asked = msgspec.convert(options | {"return_json": True}, PredictionInput)
    found = predict(entry, asked, folder / "wide.png", False, tmp_path)[0]["masks"]
    ours, theirs = np.array([pixels_of(mask) for mask in found]), np.load(folder / f"{prompt}.npz")
    assert len(found) == theirs["score"].size
    overlap = (ours & theirs["mask"]).sum() / (ours | theirs["mask"]).sum()
    score_error = abs([mask["score"] for mask in found] - theirs["score"]).max()
    print(
        f"\n{prompt}: {len(found)} covering {ours.mean():.0%}, IoU {overlap:.5f}, score {score_error:.6f} off"
    )
    assert 0.02 < ours.mean() < 0.98
    assert overlap > 0.995 and score_error < 1e-3


def test_a_mask_as_a_prompt_agrees(folder, entry):
    theirs, model, picture = np.load(folder / "revised.npz"), Sam2(entry), open_picture(folder / "wide.png")
    cues = box_cues(*np.divide([100, 50, 700, 500], picture.size * 2))
    features = model.encode(picture)
    hinted, plain = (
        abs([mask.logits for mask in model.decode(features, cues, earlier)] - theirs["logits"]).mean()
        for earlier in (Mask(theirs["earlier"], 1), None)
    )
    print(f"\nlogits differ by {hinted:.5f} on average, and by {plain:.3f} without the mask")
    assert hinted < plain / 50


def test_video(folder, entry, tmp_path):
    encode_video([open_picture(folder / "exact.png")] * 2, 10, tmp_path / "clip")
    asked = PredictionInput(points=[Point(x=200, y=150)], return_json=True)
    result, _ = predict(entry, asked, tmp_path / "clip", True, tmp_path)
    assert [[mask["id"] for mask in frame["masks"]] for frame in result["frames"]] == [[0], [0]]
