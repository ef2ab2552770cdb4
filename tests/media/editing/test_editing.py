"""Joining and cutting, judged by decoding the result."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from appliance.errors import InvalidRequest
from appliance.media.editing.operations import extend, replace_segment, stitch
from appliance.media.process_pool import ProcessPool
from tests.support.inputs.clips import BLACK, BLUE, GREEN, RED, counting, decode, make_clip, make_sound, near


@pytest.fixture
def out(tmp_path):
    return tmp_path / "résultat 100%d.mp4"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("clips")


@pytest.fixture(scope="module")
def red(folder):
    return make_clip(folder / "red.mp4", 1, RED, 400)


@pytest.fixture(scope="module")
def blue(folder):
    return make_clip(folder / "blue.mp4", 1, BLUE, 1000, fps=25, sample_rate=8000, layout="stereo")


@pytest.fixture(scope="module")
def base(folder):
    """Frames 0 to 29, with a tone that rises each second."""
    return make_clip(folder / "base.mp4", 3, tone=lambda times: 300 + 200 * np.floor(times))


@pytest.fixture(scope="module")
def other(folder):
    """Frames 40 to 59."""
    return make_clip(folder / "other.mp4", 2, lambda n: counting(40 + n), lambda t: 2000 + 500 * np.floor(t))


def test_unlike_clips_take_the_first_ones_shape(tmp_path, out, red, blue):
    tall = make_clip(tmp_path / "tall.mkv", 1, GREEN, size=(33, 67), fps=7)
    stitch([red, tall, blue], out)
    result = decode(out)
    assert (result.size, result.fps, len(result.frames)) == ((64, 48), 10, 30)
    assert result.seconds == pytest.approx(3, abs=0.01)
    assert all(near(result.colour(n), (RED, GREEN, BLUE)[n // 10]) for n in range(30))
    assert near(result.colour(15, x=0.1), BLACK) and near(result.colour(15, y=0.02), GREEN)
    assert [result.tone(n + 0.05, n + 0.95) for n in range(3)] == [400, 0, 1000]
    assert result.level(0.1, 0.9, 400) == pytest.approx(0.5, abs=0.03)
    assert result.codecs == ["h264", "aac"]
    assert out.read_bytes().index(b"moov") < out.read_bytes().index(b"mdat")
    with av.open(str(out)) as container:
        assert container.streams.video[0].pix_fmt == "yuv420p"


def test_an_odd_silent_clip_fills_the_picture_and_stays_silent(tmp_path, out):
    stitch([make_clip(tmp_path / "odd.mp4", 1, GREEN, size=(201, 21))], out)
    result = decode(out)
    assert (result.size, result.codecs) == ((200, 20), ["h264"])
    assert near(result.colour(0, 0, 0), GREEN) and near(result.colour(0, 0.999, 0.999), GREEN)


@pytest.mark.parametrize(
    ("rotation", "size", "corner"),
    [(0, (128, 48), (0.1, 0.1)), (90, (48, 128), (0.1, 0.9)), (180, (128, 48), (0.9, 0.9)),
     (-90, (48, 128), (0.9, 0.1))],
)  # fmt: skip
def test_rotation_and_pixel_aspect_are_applied(tmp_path, out, rotation, size, corner):
    picture = np.zeros((48, 64, 3))
    picture[:24, :32] = RED
    stitch([make_clip(tmp_path / "a.mp4", 0.3, picture, rotation=rotation, pixel_aspect=Fraction(2))], out)
    result = decode(out)
    assert result.size == size
    assert [(x, y) for x in (0.1, 0.9) for y in (0.1, 0.9) if near(result.colour(0, x, y), RED)] == [corner]


def test_colours_survive_unlike_matrices_and_ranges(tmp_path, out):
    colour = (200, 60, 30)
    kinds = [{"tags": ("ITU709", "MPEG")}, {}, {"tags": ("ITU601", "JPEG")}, {"pixels": "yuv420p10le"}]
    clips = [make_clip(tmp_path / f"{n}.mp4", 0.1, colour, **kind) for n, kind in enumerate(kinds)]
    clips.append(make_clip(tmp_path / "rgb.mov", 0.1, colour, codec="png", pixels="rgb24"))
    for order in (clips, clips[::-1]):
        stitch(order, out)
        result = decode(out)
        assert [near(result.colour(n), colour, 6) for n in range(5)] == [True] * 5


def test_a_variable_rate_keeps_its_timing(tmp_path, out, red):
    uneven = make_clip(tmp_path / "a.mkv", times=[0, 0.1, 0.5, 0.52, 0.54, 0.9])
    stitch([red, uneven], out)
    assert decode(out).numbers[10:] == [0, 1, 1, 1, 1, 4, 4, 4, 4, 5]
    stitch([uneven], out)
    result = decode(out)
    assert result.fps <= 60 and result.seconds == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.ts", {}),
        ("a.flv", {}),
        ("a.mkv", {"layout": "5.1", "sample_rate": 96000}),
        (
            "a.webm",
            {"codec": "libvpx", "audio_codec": "libopus", "sample_rate": 48000, "options": {"live": "1"}},
        ),
        ("a.avi", {"codec": "mpeg4", "audio_codec": "pcm_s16le"}),
        ("b.avi", {"audio_codec": "pcm_s16le"}),
    ],
)
def test_other_containers_are_cut_on_the_right_frame(tmp_path, out, other, name, kind):
    clip = make_clip(tmp_path / name, 3, tone=lambda times: 300 + 200 * np.floor(times), **kind)
    replace_segment(clip, other, out, 1.5, 1.7)
    result = decode(out)
    assert result.numbers == [*range(15), 40, 41, *range(17, 30)]
    assert [result.tone(start, start + 0.1) for start in (0.85, 1.05, 1.55, 1.85, 2.05)] == [
        300, 500, 2000, 500, 700,
    ]  # fmt: skip


def test_late_sound_gaps_and_long_sound_keep_their_places(tmp_path, out):
    heard = [(0.5, 1), (1.5, 3)]
    stitch([make_clip(tmp_path / "a.mkv", 2, tone=600, audio_codec="pcm_s16le", heard=heard)], out)
    result = decode(out)
    assert [result.tone(n / 2 + 0.05, n / 2 + 0.45) for n in range(6)] == [0, 600, 0, 600, 600, 600]
    assert result.numbers == [*range(20), *[19] * 10]


def test_sound_does_not_drift_over_many_joins(tmp_path, out):
    fps = Fraction(30000, 1001)
    clip = make_clip(tmp_path / "a.mp4", 7 / fps, tone=lambda times: 1000 * (times >= 0.1), fps=fps)
    stitch([clip] * 20, out)
    result = decode(out)
    assert (result.fps, result.numbers) == (fps, [*range(7)] * 20)
    last = result.samples[round((133 / fps + 0.05) * 48000) :]
    assert np.argmax(np.abs(last) > 0.2) / 48000 == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize(
    ("transition", "new_side"),
    [("wipeleft", (0.9, 0.5)), ("wiperight", (0.1, 0.5)), ("slideup", (0.5, 0.9)), ("slidedown", (0.5, 0.1))],
)
def test_wipes_and_slides_come_from_their_side(out, red, blue, transition, new_side):
    stitch([red, blue], out, transition, 0.4)
    result = decode(out)
    assert len(result.frames) == 16
    assert near(result.colour(8, *new_side), BLUE)
    assert near(result.colour(8, 1 - new_side[0], 1 - new_side[1]), RED)


@pytest.mark.parametrize("transition", ["fade", "dissolve"])
def test_mixes_blend_picture_and_sound(out, red, blue, transition):
    stitch([red, blue, red], out, transition)
    result = decode(out)
    shares = [frame[..., 2].mean() / 255 for frame in result.frames]
    assert shares == pytest.approx([0] * 6 + [0.2, 0.4, 0.6, 0.8, 1, 0.8, 0.6, 0.4, 0.2] + [0] * 5, abs=0.1)
    for start, share in [(0.3, 0), (0.55, 0.2), (0.7, 0.5), (0.85, 0.8), (1.2, 0.5), (1.6, 0)]:
        levels = [result.level(start, start + 0.1, tone) for tone in (400, 1000)]
        assert levels == pytest.approx([0.5 * (1 - share), 0.5 * share], abs=0.04)


@pytest.mark.parametrize(("seconds", "tones"), [(0.5, [800, 0]), (3, [800, 800])])
def test_a_soundtrack_is_padded_or_cut(tmp_path, out, red, seconds, tones):
    stitch([red], out, audio=make_sound(tmp_path / "a.wav", seconds, 800, sample_rate=22050))
    result = decode(out)
    assert [result.tone(0, 0.45), result.tone(0.55, 1)] == tones
    assert result.seconds == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "numbers", "tones"),
    [
        ((1, 2), [*range(10), *range(40, 50), *range(20, 30)], [300, 300, 2000, 2000, 700, 700]),
        (
            (1, 2, 1, 1.5),
            [*range(10), *range(50, 55), *[54] * 5, *range(20, 30)],
            [300, 300, 2500, 0, 700, 700],
        ),
        ((0, 1, 0, None, True), [*range(40, 50), *range(10, 30)], [300, 300, 500, 500, 700, 700]),
        ((0.5, -1), [*range(5), *range(40, 60), *[59] * 5], [300, 2000, 2000, 2500, 2500, 0]),
        ((1, 1, 0, 0.5), [*range(10), *range(40, 45), *range(10, 30)], [300, 300, 2000, 500, 500, 700, 700]),
    ],
    ids=["longer", "shorter", "original sound", "to the end", "inserted"],
)
def test_replacing_a_window(out, base, other, arguments, numbers, tones):
    replace_segment(base, other, out, *arguments)
    result = decode(out)
    assert result.numbers == numbers
    assert [result.tone(n / 2 + 0.05, n / 2 + 0.45) for n in range(len(tones))] == tones
    assert result.seconds == pytest.approx(len(numbers) / 10, abs=0.01)


@pytest.mark.parametrize(("keep", "tone"), [(False, 2000), (True, 0)])
def test_extending(out, base, other, keep, tone):
    extend(base, other, out, keep)
    result = decode(out)
    assert result.numbers == [*range(30), *range(40, 60)]
    assert (result.tone(2.1, 2.9), result.tone(3.1, 3.9)) == (700, tone)


def test_the_same_inputs_give_the_same_file(tmp_path, out, blue):
    noise = np.random.default_rng(1).integers(0, 255, (90, 200, 3))
    clip = make_clip(tmp_path / "a.mp4", 2, lambda n: np.roll(noise, n, 1), 500, size=(200, 90))
    for target in (out, tmp_path / "again.mp4"):
        stitch([clip, blue], target, "dissolve")
    assert out.read_bytes() == (tmp_path / "again.mp4").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((2, 1), "before its start"),
        ((1, 9), "outside the video, which lasts 3 s"),
        ((-2, 1), "outside the video"),
        ((float("nan"), 1), "outside the video"),
        ((1, 1.01), "holds no frame"),
        ((1, 2, 5), "outside the replacement"),
        ((1, 2, 1, 1), "replacement is empty"),
    ],
)
def test_bad_windows(out, base, other, arguments, cause):
    with pytest.raises(InvalidRequest, match=cause):
        replace_segment(base, other, out, *arguments)


def test_bad_stitches(tmp_path, out, red):
    silent = make_clip(tmp_path / "silent.mp4")
    long = make_clip(tmp_path / "long.mkv", times=[0, 1, 2, 601])
    for clips, more, cause in [
        ([], (), "at least one"),
        ([red, red], ("fade:offset=1",), "not one of fade"),
        ([red, red], ("fade", 5), "from 0.2 to 2"),
        ([red, red, red], ("fade", 0.8), "Clip 2 lasts 1 s"),
        ([red], (None, 0.5, silent), "no sound"),
        ([make_sound(tmp_path / "a.wav")], (), "no video"),
        ([Path(__file__)], (), "not a sound or video"),
        ([long, long], (), "20 minutes"),
    ]:
        with pytest.raises(InvalidRequest, match=cause):
            stitch(clips, out, *more)
        assert not out.exists()


def test_a_damaged_clip_leaves_no_file(tmp_path, out):
    clip = make_clip(tmp_path / "a.mp4", 3)
    with av.open(str(clip)) as container:
        packet = list(container.demux())[25]
    data = bytearray(clip.read_bytes())
    data[packet.pos : packet.pos + packet.size] = b"\xff" * packet.size
    clip.write_bytes(data)
    with pytest.raises(InvalidRequest, match="damaged"):
        stitch([clip], out)
    assert not out.exists()


@pytest.mark.thorough
@pytest.mark.anyio
async def test_a_process_pool_hears_progress(out, red, blue):
    process_pool, heard = ProcessPool("editing"), []
    try:
        await process_pool.run(stitch, [red, blue], out, progress=heard.append)
    finally:
        await process_pool.rest()
    assert heard == sorted(heard) and heard[0] < 0.1 and heard[-1] == 1
    assert len(decode(out).frames) == 20
