"""What phones, scanners and screen recorders save gives the pixels and the sound that it holds."""

import av
import numpy as np
import pytest
from av.stream import Disposition
from PIL import Image, ImageDraw

from appliance.errors import InvalidRequest
from appliance.media.editing.metadata import describe
from appliance.media.editing.operations import cut_video, stitch
from appliance.media.input import signatures
from appliance.media.input.audio_video import read_sound, recording_kind, sample_frames, unheard_tracks
from appliance.media.input.picture_sequences import read_pictures
from appliance.media.input.pictures import open_picture
from tests.support.inputs import photos, samples
from tests.support.inputs.clips import BLACK, GREEN, WHITE, decode, make_clip, near
from tests.support.inputs.documents import colour_of, text_of
from tests.support.inputs.photos import BLUE, RED, halves
from tests.support.inputs.samples import saved, tone


@pytest.mark.parametrize("kind", ["heic", "avif", "tiff"])
@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
def test_a_format_gives_its_pixels(kind, tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(data := getattr(photos, kind)(halves()))
    (picture,) = read_pictures(data, 1024, 9).parts
    assert near(picture.pixels[30, 20], RED) and near(picture.pixels[30, 100], BLUE)
    assert [describe(path)[name] for name in ("mime_type", "width", "height")] == [f"image/{kind}", 128, 64]
    with pytest.raises(InvalidRequest, match="image"):
        open_picture(data[: len(data) // 2])


@pytest.mark.parametrize("kind", ["heic", "JPEG", "TIFF", "AVIF"])
def test_a_portrait_photo_is_turned_once(kind, tmp_path):
    (tags := Image.Exif())[0x0112] = 6
    data = photos.heic(halves(), 3) if kind == "heic" else saved(Image.fromarray(halves()), kind, exif=tags)
    (path := tmp_path / "a").write_bytes(data)
    picture = open_picture(data, 64)
    assert picture.size == (32, 64) and near(picture.getpixel((16, 10)), RED)
    assert (describe(path)["width"], describe(path)["height"]) == (64, 128)


def test_a_fax_is_all_of_its_pages():
    first, *rest = (Image.new("1", (99, 99), shade) for shade in (1, 0, 1))
    fax = saved(first, "TIFF", compression="group4", save_all=True, append_images=rest)
    contents = read_pictures(fax, 1024, 2)
    assert text_of(contents).split() == ["[Page", "1]", "[Page", "2]", "[Page", "3]"]
    assert [colour_of(page) for page in contents.pictures[:2]] == [WHITE, BLACK]
    assert contents.pictures[2].pixels is None


@pytest.mark.parametrize(
    ("inks", "backdrop"), [(["white"], BLACK), (["navy"], WHITE), (["white", "black"], (128, 128, 128))]
)
def test_a_logo_on_transparency_stays_visible(inks, backdrop):
    logo = Image.new("RGBA", (99, 99))
    for row, ink in enumerate(inks):
        ImageDraw.Draw(logo).text((5, 40 * row), "Logo", ink, font_size=30)
    assert open_picture(saved(logo)).getpixel((98, 98)) == backdrop


@pytest.mark.parametrize("kind", ["gif", "apng", "webp"])
def test_an_animation_is_its_frames(kind):
    colours = [BLACK, GREEN, WHITE]
    first, *rest = (Image.new("RGB", (9, 9), colour) for colour in colours)
    data = (
        saved(first, "WEBP", save_all=True, append_images=rest, duration=500, lossless=True)
        if kind == "webp"
        else photos.animation(colours, kind)
    )
    contents = read_pictures(data, 1024, 9)
    assert not signatures.is_simple_picture(data)
    assert all(near(colour_of(*pair[:1]), pair[1]) for pair in zip(contents.pictures, colours, strict=True))
    assert text_of(contents).endswith("[0.0 s] \n[0.5 s] \n[1.0 s] ")


def test_a_long_animation_is_sampled_to_its_end():
    contents = read_pictures(photos.animation([BLACK, GREEN] * 45 + [WHITE] * 10), 1024, 50)
    assert len(contents.pictures) == 16 and near(colour_of(contents.pictures[-1]), WHITE)


def test_an_animated_gif_can_be_edited_as_a_clip(tmp_path):
    (gif := tmp_path / "a").write_bytes(photos.animation([BLACK, GREEN, WHITE]))
    assert (describe(gif)["media_type"], describe(gif)["duration_seconds"]) == ("video", 1.5)
    stitch([gif], tmp_path / "out.mp4")
    result = decode(tmp_path / "out.mp4")
    assert result.seconds == 1.5 and near(result.colour(1), GREEN)


# BT.2408 puts paper at 75% of HLG and 58% of PQ, and an 18% grey card at 38% of either.
@pytest.mark.parametrize(
    ("curve", "signal", "shown"),
    [
        ("hlg", (0.75,) * 3, (232,) * 3),
        ("pq", (0.58,) * 3, (232,) * 3),
        ("hlg", (0.38,) * 3, (109,) * 3),
        ("pq", (0.38,) * 3, (109,) * 3),
        ("hlg", (0.7085, 0.2666, 0.1299), (232, 0, 0)),  # BT.709's red, at the light of paper
        ("pq", (1, 1, 1), WHITE),
    ],
)
def test_hdr_is_tone_mapped(tmp_path, curve, signal, shown):
    clip = photos.hdr_clip(tmp_path / "a.mov", signal, curve)
    [(_, seen)], _ = sample_frames(clip)
    stitch([make_clip(tmp_path / "b.mp4", size=(64, 64)), clip], tmp_path / "joined.mp4")
    cut_video(clip, tmp_path / "alone.mp4", 0, 1)
    [(_, alone)], _ = sample_frames(tmp_path / "alone.mp4")
    for colour in (seen[9, 9], decode(tmp_path / "joined.mp4").colour(15), alone[9, 9]):
        assert near(colour, shown, 6 if all(shown) else 25), colour


def test_tracks_that_play_together_are_mixed_and_a_dub_is_named(tmp_path):
    tracks = (tone(300, 2) / 2, "eng", 0), (tone(500) / 2, "und", 1), (tone(700, 2) / 2, "fra", 0)
    clip = photos.with_tracks(tmp_path / "a.mkv", *tracks)
    heard = read_sound(clip, 16000, 60)
    levels = [np.abs(np.fft.rfft(second))[[300, 500, 700]] / 8000 for second in np.split(heard, 2)]
    assert np.allclose(levels, [[0.25, 0, 0], [0.25, 0.25, 0]], atol=0.02)
    assert unheard_tracks(clip)[0].endswith("left out: 3 (fra).")
    stitch([clip], tmp_path / "out.mp4")
    edited = decode(tmp_path / "out.mp4")
    assert [edited.level(1.1, 1.9, hertz) for hertz in (300, 500, 700)] == pytest.approx(
        [0.25, 0.25, 0], abs=0.03
    )


@pytest.mark.parametrize(
    ("container", "codec"),
    [("wav", "pcm_s16le"), ("mp3", "mp3"), ("ipod", "aac"), ("adts", "aac"), ("flac", "flac"),
     ("ogg", "libopus"), ("webm", "libopus"), ("aiff", "pcm_s16be"), ("caf", "pcm_s16le"),
     ("w64", "pcm_s16le"), ("mpegts", "aac")],
)  # fmt: skip
def test_a_sound_is_known_by_its_content(container, codec):
    data = samples.sound(tone(), 16000, container, codec)
    assert signatures.may_be_recording(data) and recording_kind(data) == "audio"


@pytest.mark.parametrize("text", ["ясно и просто".encode("cp1251"), b"The moov atom", b"G" * 999])
def test_a_text_that_begins_like_a_recording_is_none(text):
    assert signatures.may_be_recording(text) and recording_kind(text) is None


def test_an_edit_keeps_each_language_as_a_track(tmp_path):
    def clip(name, **tones):
        return photos.with_tracks(
            tmp_path / name, *((tone(hertz, 2) / 2, said, 0) for said, hertz in tones.items())
        )

    clips = [clip("a.mkv", eng=300, fra=700), clip("b.mkv", fra=800, eng=400), clip("c.mkv", und=500)]
    stitch(clips, tmp_path / "out.mp4")
    heard = {}
    for number in range(2):
        with av.open(str(tmp_path / "out.mp4")) as edited:
            assert [bool(each.disposition & Disposition.default) for each in edited.streams.audio] == [
                True,
                False,
            ]
            stream = edited.streams.audio[number]
            samples = np.concatenate([frame.to_ndarray()[0] for frame in edited.decode(stream)])
            seconds = [samples[start * 48000 + 24000 :][:48000] for start in (0, 2, 4)]
            heard[stream.language] = [np.abs(np.fft.rfft(second)).argmax() for second in seconds]
    assert heard == {"eng": [300, 400, 500], "fra": [700, 800, 500]}


def cues_in(path):
    with av.open(str(path)) as edited:
        return sorted(
            (packet.stream.language, packet.pts, packet.duration, line.dialogue.decode())
            for packet in edited.demux(edited.streams.subtitles)
            for line in (packet.decode() if packet.size else ())
        )


def test_an_edit_keeps_subtitles_at_their_moments(tmp_path):
    english = "subrip", "eng", (200, 900, "<i>One</i>"), (200, 900, "voice"), (800, 700, "Two")
    first = photos.with_tracks(
        tmp_path / "a.mkv", subtitles=[english, ("subrip", "fra", (1500, 900, "Déjà"))]
    )
    second = photos.with_tracks(tmp_path / "b.mkv", subtitles=[("subrip", "fra", (0, 500, "Fin"))])
    stitch([first, second], joined := tmp_path / "joined.mp4")
    french = [("fra", 1500, 500, "Déjà"), ("fra", 2000, 500, "Fin")]
    assert cues_in(joined) == [("eng", 200, 600, "One\nvoice"), ("eng", 800, 700, "Two"), *french]
    cut_video(joined, cut := tmp_path / "cut.mp4", 1, 1)
    assert cues_in(cut) == [("eng", 0, 500, "Two"), ("fra", 500, 500, "Déjà")]
