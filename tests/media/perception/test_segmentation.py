import msgspec
import numpy as np
import pytest
from PIL import Image

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.editing.encoding import encode_video
from appliance.media.input.containers import open_media
from appliance.media.perception.drawing import colour_of
from appliance.media.perception.predict import predict
from appliance.media.perception.request import PredictionInput
from appliance.media.perception.sam2 import Mask, Sam2
from appliance.media.perception.sam2_prompts import prompts_of
from tests.support.models.onnx_doubles import entry_for, sam2_double

RED, GREEN, NAVY = (40, 20, 120, 100), (200, 60, 280, 140), (0, 120, 80, 160)
ON_RED = [{"x": 80, "y": 60, "label": 1}]
GREY = (128, 128, 128)


def scene(**patches):
    picture = Image.new("RGB", (320, 160), GREY)
    for colour, box in patches.items():
        picture.paste(colour, box)
    return picture


SCENE = scene(red=RED, lime=GREEN, navy=NAVY)


def box(corners):
    return dict(zip(("x1", "y1", "x2", "y2"), corners, strict=True))


def near(*corners):
    return [pytest.approx(box(each), abs=2) for each in corners]


def boxes(result):
    return [mask["box"] for mask in result["masks"]]


def pixels_of(mask):
    counts, size = mask["segmentation"]["counts"], mask["segmentation"]["size"]
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts).reshape(size, order="F")


@pytest.fixture(scope="module")
def entry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sam2")
    sam2_double(folder / "encoder.onnx", folder / "decoder.onnx")
    return entry_for("sam2", folder / "encoder.onnx", decoder=folder / "decoder.onnx")


@pytest.fixture
def segment(entry, tmp_path):
    def run(source=SCENE, **options):
        is_video, path = isinstance(source, list), tmp_path / "upload"
        encode_video(source, 10, path) if is_video else source.save(path, "BMP")
        return predict(entry, msgspec.convert(options, PredictionInput), path, is_video, tmp_path)

    return run


@pytest.fixture
def earlier_masks(monkeypatch):
    """The mask that each call of the decoder was given."""
    given, decode = [], Sam2.decode

    def spy(self, features, cues, earlier=None):
        given.append(earlier)
        return decode(self, features, cues, earlier)

    monkeypatch.setattr(Sam2, "decode", spy)
    return given


def test_a_point_gives_the_best_mask(segment):
    result, file = segment(points=ON_RED, return_json=True)
    [mask] = result["masks"]
    assert (file, mask["id"], boxes(result)) == (None, 0, near(RED))
    assert mask["score"] == pytest.approx(0.97)
    assert mask["area"] == pixels_of(mask).sum()
    assert (pixels_of(mask) != (np.asarray(SCENE) == (255, 0, 0)).all(2)).sum() < 20


def test_a_mask_may_cover_the_first_pixel(segment):
    [mask] = segment(scene(red=(0, 0, 320, 160)), points=ON_RED, return_json=True)[0]["masks"]
    assert mask["segmentation"] == {"size": [160, 320], "counts": [0, 160 * 320]}


def test_each_box_is_an_object(segment):
    assert boxes(segment(boxes=[box(GREEN), box(RED)], return_json=True)[0]) == near(GREEN, RED)


def test_points_refine_the_boxes_that_hold_them():
    def labels(*corners):
        options = {"boxes": [*map(box, corners)], "points": [{"x": 80, "y": 60, "label": 0}]}
        prompts = prompts_of(msgspec.convert(options, PredictionInput), 320, 160)
        return [[label for *_, label in cues] for cues in prompts]

    assert labels(GREEN, RED) == [[2, 3], [2, 3, 0]]
    assert labels(GREEN) == [[2, 3, 0]]


def test_automatic_masks(segment, earlier_masks):
    result, _ = segment(points_per_side=8, return_json=True)
    assert sorted(boxes(result), key=lambda found: found["x1"]) == near(RED, GREEN)
    assert any(earlier_masks)
    earlier_masks.clear()
    result, _ = segment(points_per_side=8, pred_iou_thresh=0.4, use_m2m=False, return_json=True)
    assert boxes(result)[2:] == near(NAVY)
    assert not any(earlier_masks)


def test_unstable_masks_are_dropped(segment):
    fading = scene(red=RED)
    fading.paste((255, 64, 64), (40, 100, 120, 160))  # at the edge of what passes for red
    options = {"points_per_side": 8, "use_m2m": False, "return_json": True}
    strict, loose = (segment(fading, stability_score_thresh=least, **options)[0] for least in (0.95, 0.5))
    assert min(mask["stability"] for mask in loose["masks"]) < 0.95
    assert len(strict["masks"]) == len(loose["masks"]) - 1


def test_stability():
    assert Mask(np.array([[5.0, 0.5], [-0.5, -5]]), 1).stability == pytest.approx(1 / 3)
    assert Mask(np.full((2, 2), -5.0), 1).stability == 0


TINTED = tuple((ours + red) / 2 for ours, red in zip(colour_of(0), (255, 0, 0), strict=True))


@pytest.mark.parametrize(
    ("options", "inside", "edge", "outside"),
    [
        ({}, TINTED, TINTED, GREY),
        ({"annotation_type": "contour"}, (255, 0, 0), colour_of(0), GREY),
        ({"annotation_type": "box"}, (255, 0, 0), colour_of(0), GREY),
        ({"annotation_type": "both"}, TINTED, colour_of(0), GREY),
        ({"mask_type": "binary"}, (255, 255, 255), (255, 255, 255), (0, 0, 0)),
        ({"mask_type": "greenscreen"}, (255, 0, 0), (255, 0, 0), (0, 255, 0)),
    ],
)
def test_styles(segment, options, inside, edge, outside):
    picture = Image.open(segment(points=ON_RED, output_format="png", **options)[1])
    seen = [picture.getpixel(place) for place in ((80, 60), (41, 60), (160, 10))]
    assert np.allclose(seen, [inside, edge, outside], atol=1)


def test_an_object_is_followed_far_from_its_point_and_found_again(segment, earlier_masks):
    places = [(40 + 25 * step, 20, 120 + 25 * step, 100) for step in range(4)]
    clip = [*(scene(red=place) for place in places), scene(), scene(red=places[-1])]
    result, _ = segment(clip, points=ON_RED, return_json=True)
    expected = [*map(near, places), [], near(places[-1])]
    assert [boxes(frame) for frame in result["frames"]] == expected
    assert [bool(mask) for mask in earlier_masks] == [False] + [True] * 5


def test_a_video_is_annotated_by_default(segment):
    result, file = segment([SCENE] * 3, points=ON_RED, output_frame_interval=2, mask_type="binary")
    with open_media(file) as container:
        frames = [frame.to_image().convert("L") for frame in container.decode(video=0)]
    assert len(frames) == result["frame_count"] == 2
    assert frames[1].getpixel((80, 60)) > 240 and frames[1].getpixel((240, 100)) < 15


def test_automatic_masks_in_a_video_are_chosen_once(segment, earlier_masks):
    result, _ = segment([scene(), SCENE], points_per_side=8, return_json=True)
    assert [frame["masks"] for frame in result["frames"]] == [[], []]
    assert len(earlier_masks) == 64


@pytest.mark.parametrize(
    ("options", "param"),
    [
        ({"multiview": True}, "multiview"),
        ({"conf": 0.5}, "conf"),
        ({"points": ON_RED, "use_m2m": False}, "use_m2m"),
        ({"mask_type": "binary", "annotation_type": "box"}, "annotation_type"),
        ({"mask_type": "binary", "return_json": True}, "mask_type"),
        ({"points": [{"x": 321, "y": 1}]}, "points[0]"),
        ({"points": [{"x": 1, "y": 1, "label": 0}]}, "points"),
        ({"points": ON_RED, "boxes": [box(GREEN), box(NAVY)]}, "points[0]"),
        ({"boxes": [box(RED), box((9, 1, 2, 5))]}, "boxes[1]"),
        ({"boxes": [box((400, 1, 500, 5))]}, "boxes[0]"),
    ],
)
def test_refusals(segment, options, param):
    with pytest.raises(InvalidRequest) as refusal:
        segment(**options)
    assert refusal.value.param == f"input.{param}"


def test_networks_that_cannot_serve(entry):
    encoder, decoder = entry.path, entry.parts["decoder"]
    with pytest.raises(Unavailable, match="has no decoder"):
        Sam2(entry_for("sam2", encoder))
    with pytest.raises(Unavailable, match="not a SAM2 encoder"):
        Sam2(entry_for("sam2", decoder, decoder=encoder))
    with pytest.raises(Unavailable, match="not a SAM2 decoder"):
        Sam2(entry_for("sam2", encoder, decoder=encoder))
