"""Overlays and subtitles, judged by the pixels that they change."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from appliance.errors import InvalidRequest
from appliance.media.editing.lettering import Pen, draw_text, parse_colour
from appliance.media.editing.operations import overlay, subtitle
from appliance.media.editing.srt import Cue, parse_srt
from tests.support.hosts.wine import wine_gap
from tests.support.inputs.clips import BLUE, GREEN, RED, decode, make_clip, near

PEN = Pen(20, (255, 255, 255, 255), (0, 0, 0, 255))
TITLE = {"kind": "text", "position": "center", "text": "Hello"}


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return make_clip(tmp_path_factory.mktemp("clip") / "blue.mp4", 1, BLUE, 500, size=(200, 100))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.mp4"


@pytest.fixture
def logo(tmp_path):
    Image.new("RGB", (10, 10), RED).save(tmp_path / "logo.png")
    return {"kind": "image", "position": "center", "path": tmp_path / "logo.png"}


def marked(frame):
    """The (left, top, right, bottom) of what is no longer blue."""
    return Image.fromarray(np.abs(frame.astype(int) - BLUE).max(axis=2) > 110).getbbox()


@pytest.mark.parametrize(
    ("fields", "box"),
    [
        ({"position": "top-left"}, (4, 4, 34, 34)),
        ({"position": "bottom-right", "offsetX": 10, "offsetY": 20}, (156, 46, 186, 76)),
        ({"position": "top-center", "widthPct": 10}, (90, 4, 110, 24)),
        ({"position": "top-left", "offsetX": -14}, (0, 4, 20, 34)),
        ({"widthPct": 100}, (50, 0, 150, 100)),
        ({"position": "bottom-left", "widthPct": 100, "fit": "cover"}, (0, 0, 200, 100)),
    ],
)
def test_an_image_is_placed(clip, out, logo, fields, box):
    overlay(clip, out, [logo | fields])
    assert marked(decode(out).frames[5]) == box


def test_overlays_keep_their_times_order_and_opacity(tmp_path, clip, out, logo):
    ring = Image.new("RGBA", (10, 10), GREEN)
    ring.paste((0, 0, 0, 0), (2, 2, 8, 8))
    ring.save(tmp_path / "ring.png")
    under = logo | {"startSeconds": 0.2, "endSeconds": -0.1, "opacity": 0.5, "fit": "cover"}
    overlay(clip, out, [under, logo | {"path": tmp_path / "ring.png", "startSeconds": -0.3, "fit": "cover"}])
    result = decode(out)
    purple = (128, 0, 128)
    for x, colours in [(0.5, [*[purple] * 7, BLUE]), (0.05, [*[purple] * 5, *[GREEN] * 3])]:
        assert [near(result.colour(n, x), c) for n, c in enumerate([BLUE, BLUE, *colours])] == [True] * 10
    assert (len(result.frames), result.tone(0, 1)) == (10, 500)


def test_text_has_its_colour_and_plate(clip, out):
    look = {"fontSizePct": 30, "color": "yellow", "backgroundColor": "rgba(255, 0, 0, 0.5)"}
    overlay(clip, out, [TITLE | look | {"position": "top-right", "fontWeight": "bold", "endSeconds": None}])
    frame = decode(out).frames[9]
    left, top, right, bottom = marked(frame)
    assert (top, right) == (4, 196) and left > 50 and bottom < 70
    assert near(frame[top + 3, (left + right) // 2], (128, 0, 128), 20)
    assert (np.abs(frame.astype(int) - (255, 255, 0)).max(axis=2) < 70).sum() > 300


@pytest.mark.parametrize(
    "text", ["many small words " * 9, "W" * 90, "漢字" * 40, "%{pts}:'\\,[a];\x00\ud83d " * 6]
)
def test_long_text_is_wrapped_and_shrunk_to_fit(text):
    picture = draw_text(text, PEN, (200, 100))
    assert 150 < picture.width <= 200 and 50 < picture.height <= 100


@wine_gap("it has none of Windows's fonts")
@pytest.mark.usefixtures("usual_fonts")
def test_a_system_font_draws_other_alphabets():
    """Missing letters would all be the same box."""
    assert len({draw_text(letter, PEN, (99, 99)).tobytes() for letter in "ЖЯλשع"}) == 5


@pytest.mark.parametrize(
    ("text", "alpha"),
    [("Red", 255), ("#f00", 255), ("FF0000", 255), ("0xFF000080", 128), ("red@0.5", 128),
     ("rgba(255, 0, 0, .5)", 128), ("rgba(255,0,0,1)", 255)],
)  # fmt: skip
def test_colours(text, alpha):
    assert parse_colour(text, "color") == (*RED, alpha)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"color": "blurple"}, r"overlays\[0\].color: 'blurple' is not a colour"),
        ({"backgroundColor": "rgb(300,0,0)"}, "not a colour"),
        ({"fontSizePct": 31}, "fontSizePct"),
        ({"offsetX": float("nan")}, "offsetX"),
        ({"offsetX": 500}, "out of the picture"),
        ({"position": "middle"}, "position"),
        ({"text": " "}, "without text"),
        ({"kind": "image"}, "without an image"),
        ({"startSeconds": 1}, "the video lasts 1 s"),
        ({"startSeconds": 0.5, "endSeconds": 0.2}, "end after it starts"),
    ],
)
def test_bad_overlays(clip, out, fields, cause):
    with pytest.raises(InvalidRequest, match=cause):
        overlay(clip, out, [TITLE | fields])


def test_cues_show_on_time_and_stack(clip, out):
    srt = "\ufeff1\r\n00:00:00,200 --> 00:00:00,600\r\nOne\r\n\r\n0:00:00.4 --> 0:00:00.8\r\n<i>Two</i>\r\n"
    subtitle(clip, out, None, srt, {"fontSizePct": 20})
    result = decode(out)
    boxes = list(map(marked, result.frames))
    assert [round((box[3] - box[1]) / 20) if box else 0 for box in boxes] == [0, 0, 1, 1, 2, 2, 1, 1, 0, 0]
    assert boxes[2][1] > 60 and boxes[2][0] + boxes[2][2] == pytest.approx(200, abs=4)
    assert (result.seconds, result.tone(0, 1)) == (1, 500)


@pytest.mark.parametrize(("position", "middle"), [("top", 20), ("center", 50)])
def test_cues_take_a_style(clip, out, position, middle):
    style = {"position": position, "fontSizePct": 20, "color": "red", "outlineColor": "red"}
    subtitle(clip, out, [{"startSeconds": 0, "endSeconds": 9, "text": "HHH"}], None, style)
    frame = decode(out).frames[9]
    assert sum(marked(frame)[1::2]) / 2 == pytest.approx(middle, abs=4)
    assert frame[..., 0].max() > 220 and frame[..., 1].max() < 90


@pytest.mark.parametrize(
    ("cues", "srt", "cause"),
    [
        (None, None, "either cues or srt"),
        ([{"startSeconds": 0, "endSeconds": 1, "text": "a"}], "0:00 --> 0:01\na", "either cues or srt"),
        ([{"startSeconds": 0, "text": "a"}], None, "endSeconds"),
        ([{"startSeconds": 1, "endSeconds": 0, "text": "a"}], None, "end after it starts"),
        (None, "just words", "no cues"),
        (None, "1\n00:00:xx,000 --> 00:00:01,000\na", "line 2: the times"),
        (None, "00:00:02,000 --> 00:00:01,000\na", "line 1: .* the earlier first"),
        (None, "01:00:00,000 --> 01:00:01,000\na", "within the video"),
    ],
)
def test_bad_subtitles(clip, out, cues, srt, cause):
    with pytest.raises(InvalidRequest, match=cause):
        subtitle(clip, out, cues, srt, {})


def test_styling_goes_and_text_stays():
    srt = '0:00:01,0 --> 0:00:02,5\n{\\an8}<font color="red">a < b</font> --> <unknown> {x}\n\n'
    srt += "0:00:03,0 --> 0:00:04,0\nIn\n1984\n"
    assert parse_srt(srt) == [Cue(1, 2.5, "a < b --> <unknown> {x}"), Cue(3, 4, "In\n1984")]
    vtt = "WEBVTT\n\nhi\n00:01.000 --> 00:02.500 line:0\n<v Al>R&amp;D\n\n"
    vtt += "NOTE x\n\nbye\n00:03.000 --> 00:04.000\nb"
    assert parse_srt(vtt) == [Cue(1, 2.5, "R&D"), Cue(3, 4, "b")]


LINES = st.text(st.characters(categories=["L", "N", "P"], exclude_characters="{"), min_size=1, max_size=12)
MILLISECONDS = st.integers(0, 10**7)
CUES = st.tuples(MILLISECONDS, MILLISECONDS, st.lists(LINES, min_size=1, max_size=3), st.booleans())


@given(
    st.lists(CUES, min_size=1, max_size=4),
    st.sampled_from(["", "\ufeff"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n"]),
    st.sampled_from(",."),
    st.integers(1, 3),
)
def test_srt_is_read_however_it_was_written(cues, mark, newline, point, blanks):
    def stamp(time):
        return f"{time // 3600000:02}:{time // 60000 % 60:02}:{time // 1000 % 60:02}{point}{time % 1000:03}"

    lines = []
    for number, (start, length, text, numbered) in enumerate(cues, 1):
        lines += [str(number)] * numbered + [f"{stamp(start)} --> {stamp(start + length)}", *text]
        lines += [""] * blanks
    expected = [
        Cue(start / 1000, (start + length) / 1000, "\n".join(text)) for start, length, text, _ in cues
    ]
    assert parse_srt(mark + newline.join(lines)) == expected


@given(
    st.lists(
        st.sampled_from(["00:01.000", "0:00:02,5", " --> ", "\n", "1", "WEBVTT", "<i>"]) | st.text(max_size=3)
    )
)
def test_any_text_gives_cues_or_a_refusal(parts):
    try:
        cues = parse_srt("".join(parts))
    except InvalidRequest as error:
        assert str(error).startswith("srt")
    else:
        assert cues and all(cue.text and 0 <= cue.start <= cue.end for cue in cues)
