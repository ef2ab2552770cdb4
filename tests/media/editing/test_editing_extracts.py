"""Frames, stretches of sound and facts, taken from files."""

from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from appliance.errors import InvalidRequest
from appliance.media.editing.extracts import cut_audio, frame_at
from appliance.media.editing.metadata import describe
from tests.support.inputs.clips import RED, counting, decode, make_clip, make_sound, near


def disguised(path):
    return path.rename(path.with_name("upload.txt"))


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts", "a.avi"])
def test_the_frame_at_a_time(tmp_path, name):
    clip = make_clip(tmp_path / name, 2, fps=30)
    for seconds, number in [(0, 0), (2 / 30, 2), (1.19, 35), (1.2, 36), (2, 59), (None, 59)]:
        frame_at(clip, seconds, tmp_path / "frame")
        with Image.open(tmp_path / "frame", formats=["PNG"]) as picture:
            assert near(picture.getpixel((9, 9)), counting(number)), seconds
    for seconds in (-1, 3, float("nan")):
        with pytest.raises(InvalidRequest, match="lasts 2 s"):
            frame_at(clip, seconds, tmp_path / "frame")


def test_a_frame_is_upright(tmp_path):
    picture = np.zeros((48, 64, 3))
    picture[:24, :32] = RED
    clip = make_clip(tmp_path / "a.mp4", 0.1, picture, rotation=-90, pixel_aspect=Fraction(2))
    frame_at(clip, None, tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as frame:
        assert frame.size == (48, 128) and near(frame.getpixel((40, 9)), RED)


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [("a.wav", "pcm_s16le", "mono"), ("a.mp3", "mp3", "stereo"), ("a.flac", "flac", "5.1")],
)
def test_cutting_sound(tmp_path, name, codec, layout):
    source = make_sound(tmp_path / name, 2, lambda t: 300 + 200 * np.floor(t), codec=codec, layout=layout)
    for seconds, lasts in [(0.75, 0.75), (None, 1.5), (9, 1.5)]:
        cut_audio(source, tmp_path / "cut.wav", 0.5, seconds)
        result = decode(tmp_path / "cut.wav")
        assert (result.sample_rate, len(result.samples)) == (44100, round(lasts * 44100))
        assert (result.tone(0.4, 0.5), result.tone(0.5, 0.6)) == (300, 500)
        assert result.level(0, 0.5, 300) == pytest.approx(0.5, abs=0.04)


def test_bad_cuts(tmp_path):
    clip, silent = make_clip(tmp_path / "a.mp4", tone=400), make_clip(tmp_path / "b.mp4")
    for source, start, seconds, cause in [
        (clip, 5, 1, "over before 5 s"),
        (clip, -1, 1, "cannot start"),
        (clip, 0, 0, "cannot last"),
        (silent, 0, 1, "no sound"),
    ]:
        with pytest.raises(InvalidRequest, match=cause):
            cut_audio(source, tmp_path / "cut.wav", start, seconds)
        assert not (tmp_path / "cut.wav").exists()


@pytest.mark.parametrize("extension", ["png", "jpg", "webp", "gif", "bmp"])
def test_describing_an_image(tmp_path, extension):
    Image.new("RGB", (30, 20)).save(tmp_path / f"a.{extension}")
    path = disguised(tmp_path / f"a.{extension}")
    assert describe(path) == {
        "media_type": "image", "mime_type": f"image/{extension.replace('jpg', 'jpeg')}",
        "extension": extension, "size_bytes": path.stat().st_size, "width": 30, "height": 20,
    }  # fmt: skip


def test_describing_a_phones_clip(tmp_path):
    path = disguised(make_clip(tmp_path / "a.mp4", tone=400, rotation=-90))
    facts = describe(path)
    assert facts.pop("bit_rate") == pytest.approx(path.stat().st_size * 8, rel=0.05)
    assert facts == {
        "media_type": "video", "mime_type": "video/mp4", "extension": "mp4",
        "width": 48, "height": 64, "duration_seconds": 1, "fps": 10, "has_audio": True, "rotation": 270,
        "video_codec": "h264", "audio_codec": "aac", "sample_rate": 44100, "channels": 1,
        "size_bytes": path.stat().st_size,
    }  # fmt: skip


@pytest.mark.parametrize(
    ("make", "extension", "mime_type", "more"),
    [
        (make_clip, "mov", "video/quicktime", {}),
        (make_clip, "mkv", "video/x-matroska", {}),
        (make_clip, "webm", "video/webm", {"codec": "libvpx", "options": {"live": "1"}}),
        (make_sound, "wav", "audio/wav", {}),
        (make_sound, "mp3", "audio/mpeg", {"codec": "mp3"}),
        (make_sound, "m4a", "audio/mp4", {"codec": "aac"}),
        (make_sound, "webm", "audio/webm", {"codec": "libopus", "sample_rate": 48000}),
    ],
)
def test_describing_other_formats(tmp_path, make, extension, mime_type, more):
    facts = describe(disguised(make(tmp_path / f"a.{extension}", **more)))
    assert facts["media_type"] == mime_type[:5]
    assert facts["mime_type"] == mime_type
    assert facts["extension"] == extension
    assert facts["duration_seconds"] == pytest.approx(1, abs=0.06)


def test_a_song_with_a_cover_is_a_sound(tmp_path):
    with av.open(str(tmp_path / "a.mp3"), "w") as output:
        audio, cover = output.add_stream("mp3", 44100), output.add_stream("png", width=8, height=8)
        cover.pix_fmt, cover.disposition = "rgb24", av.stream.Disposition.attached_pic
        silence = av.AudioFrame.from_ndarray(np.zeros((2, 9000), np.float32), "fltp", "stereo")
        silence.sample_rate = 44100
        output.mux([*cover.encode(av.VideoFrame(8, 8, "rgb24")), *cover.encode()])
        output.mux([*audio.encode(silence), *audio.encode()])
    facts = describe(tmp_path / "a.mp3")
    assert facts["media_type"] == "audio" and "width" not in facts


@pytest.mark.parametrize(
    "content", [b"", b"BMW is a car.\n" * 99, b"%PDF-1.7", b"\x89PNG\r\n\x1a\nbroken", b"\0\0\0\x18ftypheic"]
)
def test_what_is_not_media_is_refused(tmp_path, content):
    (tmp_path / "a.mp3").write_bytes(content)
    with pytest.raises(InvalidRequest, match="image"):
        describe(tmp_path / "a.mp3")
