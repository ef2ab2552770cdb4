"""Against Ultralytics' own predictor, on the same exported YOLO11n. With -s, the figures are printed."""

import json

import numpy as np
import pytest

from appliance.media.input.pictures import open_picture
from appliance.media.perception.predict import predict
from appliance.media.perception.request import PredictionInput
from appliance.media.perception.yolo import Detector
from tests.support.models.onnx_doubles import entry_for
from tests.support.models.onnx_references import reference

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def compare(tmp_path, before_each):
    """Our count, theirs, and the box and score errors of each of theirs that we have within a pixel."""
    folder = reference("yolo")
    our_count, their_count, errors, classes = 0, 0, [], set()
    for case in json.loads((folder / "answers.json").read_text()):
        entry, asked = entry_for("yolo", folder / case["network"]), PredictionInput(**case["options"])
        picture = folder / case["picture"]
        before_each(Detector(entry, asked), open_picture(picture), np.load(folder / case["pixels"]))
        found = predict(entry, asked, picture, False, tmp_path)[0]["detections"]
        assert all(each["name"] == f"thing {each['class_id']}" for each in found)
        ours = np.array([[*each["box"].values(), each["confidence"], each["class_id"]] for each in found])
        our_count, their_count = our_count + len(ours), their_count + len(case["rows"])
        for row in case["rows"]:
            classes.add(row[5])
            gaps = abs(ours[ours[:, 5] == row[5]] - row)
            errors += sorted((gap[:4].max(), gap[4]) for gap in gaps if gap[:4].max() < 1)[:1]
    box_error, score_error = np.max(errors, 0)
    print(
        f"\n{our_count} ours, {their_count} theirs in {len(classes)} classes, {len(errors)} matched;", end=" "
    )
    print(f"boxes within {box_error:.3f} px, scores within {score_error:.5f}")
    assert their_count > 200 and len(classes) > 10
    return len(errors) / max(our_count, their_count), box_error, score_error


def test_from_the_file_to_the_detections(tmp_path):
    def check_input(detector, picture, theirs):
        ours, _ = detector.letterbox(picture)
        assert ours.shape == theirs.shape
        assert abs(ours - theirs).max() * 255 < 1.01  # OpenCV resizes in fixed point

    matched, _, score_error = compare(tmp_path, check_input)
    assert matched > 0.95 and score_error < 0.05


def test_the_same_input_gives_the_same_detections(tmp_path, monkeypatch):
    letterbox = Detector.letterbox

    def use_their_input(detector, picture, theirs):
        monkeypatch.setattr(Detector, "letterbox", lambda *_: (theirs, letterbox(detector, picture)[1]))

    matched, box_error, score_error = compare(tmp_path, use_their_input)
    assert matched == 1 and box_error < 0.02 and score_error < 1e-4
