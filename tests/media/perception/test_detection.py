import sys

import av
import msgspec
import numpy as np
import pytest
from PIL import Image

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.editing.encoding import encode_video
from appliance.media.input.containers import open_media
from appliance.media.perception import predict as predicting
from appliance.media.perception.boxes import suppress
from appliance.media.perception.drawing import colour_of
from appliance.media.perception.predict import predict
from appliance.media.perception.request import PredictionInput
from appliance.media.process_pool import ProcessPool
from tests.support.models.onnx_doubles import entry_for, yolo_double


def scene(*patches, size=(1280, 640)):
    picture = Image.new("RGB", size, "grey")
    for colour, box in patches:
        picture.paste(colour, box)
    return picture


RED_AND_BLUE = scene(("red", (128, 64, 192, 128)), ((0, 0, 128), (1216, 576, 1280, 640)))


@pytest.fixture
def network(tmp_path):
    yolo_double(tmp_path / "yolo.onnx")
    return tmp_path / "yolo.onnx"


@pytest.fixture
def detect(network, tmp_path):
    def run(source=RED_AND_BLUE, **options):
        is_video, path = isinstance(source, list), tmp_path / "upload"
        encode_video(source, 10, path) if is_video else source.save(path, "BMP")
        asked = msgspec.convert(options, PredictionInput)
        return predict(entry_for("yolo", network), asked, path, is_video, tmp_path)

    return run


def boxes(result):
    return [tuple(found["box"].values()) for found in result["detections"]]


def test_detections_are_named_and_placed_in_the_original_picture(detect):
    result, file = detect()
    assert (file, result["width"], result["height"]) == (None, 1280, 640)
    assert [(found["class_id"], found["name"]) for found in result["detections"]] == [(0, "red"), (2, "blue")]
    assert [found["confidence"] for found in result["detections"]] == pytest.approx([0.9, 0.45], abs=0.01)
    assert boxes(result) == [(96, 32, 224, 160), (1184, 544, 1280, 640)]


def test_thresholds(detect):
    assert len(boxes(detect(conf=0.5)[0])) == 1
    assert boxes(detect(conf=1)[0]) == []
    neighbours = scene(("red", (128, 64, 256, 128)), ("lime", (256, 64, 320, 128)))  # each overlaps by 1/3
    assert len(boxes(detect(neighbours, iou=0.34)[0])) == 3
    assert sorted(found["name"] for found in detect(neighbours, iou=0.32)[0]["detections"]) == [
        "green",
        "red",
    ]


def test_a_suppressed_box_suppresses_no_other():
    chain = np.array([[0, 0, 10, 10], [4, 0, 14, 10], [8, 0, 18, 10]], float)
    assert suppress(chain, np.array([0.9, 0.8, 0.7]), 0.3, 10) == [0, 2]
    assert suppress(chain, np.array([0.7, 0.8, 0.9]), 1, 2) == [2, 1]


def test_only_a_dynamic_network_takes_another_size(detect, network):
    with pytest.raises(InvalidRequest, match="exported for 640x640"):
        detect(imgsz=1280)
    yolo_double(network, size=None)
    assert {x2 - x1 for x1, _, x2, _ in boxes(detect(imgsz=1270, conf=0.5)[0])} == {64}
    yolo_double(network, size=(640, 384))
    assert boxes(detect()[0])[0] == (96, 32, 224, 160)


@pytest.mark.parametrize("size", [(1, 1), (3000, 1), (1, 3000)])
def test_odd_shapes(detect, size):
    _, file = detect(Image.new("RGB", size, "red"), return_json=False, conf=0.001)
    assert Image.open(file).size == size


def test_annotated_image(detect):
    _, file = detect(return_json=False, output_format="png")
    assert Image.open(file).getpixel((96, 100)) == colour_of(0)
    assert Image.open(file).getpixel((160, 100)) == (255, 0, 0)
    assert Image.open(detect(return_json=False)[1]).format == "WEBP"
    low, high = (
        detect(return_json=False, output_format="jpg", output_quality=q)[1].read_bytes() for q in (5, 95)
    )
    assert low.startswith(b"\xff\xd8") and len(low) < len(high)
    with pytest.raises(InvalidRequest, match="ask for png"):
        detect(Image.new("RGB", (17000, 1)), return_json=False)


def moving():
    return [scene(("red", (32 * step, 32, 32 * step + 32, 64)), size=(640, 128)) for step in range(1, 6)]


def test_video(detect):
    result, _ = detect(moving(), output_frame_interval=2)
    assert [(frame["frame"], frame["time"]) for frame in result["frames"]] == [(0, 0), (2, 0.2), (4, 0.4)]
    assert [boxes(frame)[0][0] for frame in result["frames"]] == [16, 80, 144]
    result, file = detect(moving(), return_json=False, video_fps=7, output_format="mp4")
    assert result == {"width": 640, "height": 128, "frame_count": 5}
    with open_media(file) as container:
        assert container.streams.video[0].average_rate == 7
        frames = [frame.to_image() for frame in container.decode(video=0)]
    assert len(frames) == 5
    assert frames[4].getpixel((176, 79))[2] > 170  # the box's blue lower edge


def test_video_limits(detect, monkeypatch):
    monkeypatch.setattr(predicting, "MAX_FRAMES", 3)
    with pytest.raises(InvalidRequest, match="over 3 frames"):
        detect(moving())
    assert detect(moving(), output_frame_interval=2)[0]["frame_count"] == 3
    monkeypatch.setattr(predicting, "MAX_JSON_MB", 0)
    with pytest.raises(InvalidRequest, match="MB of JSON"):
        detect(moving()[:1])


def test_a_video_that_does_not_count_its_frames_is_limited_too(network, tmp_path, monkeypatch):
    with av.open(str(tmp_path / "clip.mkv"), "w") as output:
        stream = output.add_stream("mpeg4", rate=10)
        for frame in [*map(av.VideoFrame.from_image, moving()), None]:
            output.mux(stream.encode(frame))
    monkeypatch.setattr(predicting, "MAX_FRAMES", 2)
    with pytest.raises(InvalidRequest, match="over 2 frames"):
        predict(entry_for("yolo", network), PredictionInput(), tmp_path / "clip.mkv", True, tmp_path)


@pytest.mark.parametrize(
    ("is_video", "options"),
    [
        (False, {"multiview": True}),
        (False, {"points": [{"x": 1, "y": 1}]}),
        (False, {"mask_type": "binary", "return_json": False}),
        (False, {"output_frame_interval": 2}),
        (False, {"output_format": "png"}),
        (False, {"output_format": "mp4", "return_json": False}),
        (False, {"output_quality": 5, "output_format": "png", "return_json": False}),
        (True, {"video_fps": 5}),
        (True, {"output_format": "png", "return_json": False}),
        (True, {"output_quality": 5, "return_json": False}),
    ],
)
def test_a_parameter_that_would_do_nothing_is_refused(detect, is_video, options):
    with pytest.raises(InvalidRequest) as refusal:
        detect(moving()[:1] if is_video else RED_AND_BLUE, **options)
    assert refusal.value.param == f"input.{next(iter(options))}"


@pytest.mark.parametrize(
    "options", [{"conf": 1.1}, {"imgsz": 319}, {"points_per_side": 129}, {"video_fps": 0}]
)
def test_ranges(options):
    with pytest.raises(msgspec.ValidationError, match=next(iter(options))):
        msgspec.convert(options, PredictionInput)


@pytest.mark.parametrize("is_video", [False, True])
def test_an_upload_that_is_not_media(network, tmp_path, is_video):
    (tmp_path / "upload").write_text("words")
    with pytest.raises(InvalidRequest, match="This is not a"):
        predict(entry_for("yolo", network), PredictionInput(), tmp_path / "upload", is_video, tmp_path)


def test_networks_that_cannot_serve(detect, network, monkeypatch):
    yolo_double(network, task="pose")
    with pytest.raises(Unavailable, match="not a YOLO11 detection network"):
        detect()
    network.write_text("words")
    with pytest.raises(Unavailable, match="could not be loaded"):
        detect()
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(Unavailable, match=r"needs ONNX Runtime.*\[detection"):
        detect()
    network.unlink()
    with pytest.raises(Unavailable, match="not installed"):
        detect()


def test_classes_without_names_go_by_number(detect, network):
    yolo_double(network, names="")
    assert [found["name"] for found in detect()[0]["detections"]] == ["0", "2"]


@pytest.mark.anyio
async def test_in_a_process_pool(network, tmp_path):
    encode_video(moving(), 10, tmp_path / "clip")
    process_pool, heard = ProcessPool("prediction"), []
    arguments = entry_for("yolo", network), PredictionInput(), tmp_path / "clip", True, tmp_path
    try:
        result, _ = await process_pool.run(predict, *arguments, progress=heard.append)
    finally:
        await process_pool.rest()
    assert result["frame_count"] == 5
    assert heard == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 1])
