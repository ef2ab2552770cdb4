"""Files as people really have them, and some that nobody should send."""

import asyncio
import base64
import os
import struct
import time
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from appliance.errors import InvalidRequest, WorkerFailed
from appliance.media.input import audio_video
from appliance.media.input.pictures import open_picture
from appliance.media.input.sources import decode_inline
from appliance.media.input.transcription import whisper
from appliance.media.process_pool import ProcessPool
from tests.support.inputs import samples
from tests.support.inputs.samples import saved

RED = Image.new("RGB", (40, 20), (200, 0, 0))
PICTURES = {
    "CMYK": (saved(RED.convert("CMYK"), "JPEG"), (200, 0, 0)),
    "WebP": (saved(RED, "WEBP"), (200, 0, 0)),
    "GIF": (saved(RED, "GIF"), (200, 0, 0)),
    "clear": (saved(Image.new("RGBA", RED.size, (0, 0, 0, 0))), (255, 255, 255)),
    "clear palette": (saved(Image.new("P", RED.size), transparency=0), (255, 255, 255)),
    "16 bits": (saved(Image.fromarray(np.full((20, 40), 0x8080, np.uint16))), (128, 128, 128)),
    "1 bit": (saved(Image.new("1", RED.size, 1)), (255, 255, 255)),
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_keeps_its_colour(name):
    data, colour = PICTURES[name]
    picture = open_picture(data, 1024)
    assert (picture.mode, picture.size) == ("RGB", RED.size)
    assert picture.getpixel((5, 5)) == pytest.approx(colour, abs=6)


def test_a_phones_photo_is_turned_and_scaled():
    photo, tags = Image.new("RGB", (4000, 2000)), Image.Exif()
    photo.paste("white", (0, 0, 2000, 2000))
    tags[0x0112] = 6
    picture = open_picture(saved(photo, "JPEG", exif=tags), 1024)
    assert picture.size == (512, 1024)
    assert picture.getpixel((256, 100))[0] > 250 > 5 > picture.getpixel((256, 900))[0]


def claiming(side):
    header = b"IHDR" + struct.pack(">II", side, side) + samples.png()[24:29]
    return samples.png()[:12] + header + struct.pack(">I", zlib.crc32(header)) + samples.png()[33:]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (claiming(10_001), "million"),
        (claiming(99_999), "million"),
        (samples.png()[:200], "damaged"),
        (b"<svg/>", "not a JPEG"),
    ],
    ids=["large", "bomb", "cut off", "other"],
)
def test_a_bad_picture(data, words):
    with pytest.raises(InvalidRequest, match=words):
        open_picture(data)


@given(
    st.binary(),
    st.sampled_from([base64.b64encode, base64.urlsafe_b64encode, base64.encodebytes]),
    st.booleans(),
)
def test_base64_in_any_dress(data, encode, bare):
    text = encode(data).decode().replace("\n", "\r\n")
    assert decode_inline(text.replace("=", "") if bare else f"data:text/wrong;BASE64,{text}") == data


@pytest.mark.parametrize(
    ("container", "codec", "rate", "layout"),
    [
        ("wav", "pcm_u8", 8000, "mono"),
        ("wav", "pcm_s24le", 96000, "5.1"),
        ("mp3", "libmp3lame", 44100, "stereo"),
        ("ipod", "aac", 22050, "mono"),
        ("flac", "flac", 11025, "stereo"),
        ("ogg", "libopus", 48000, "mono"),
        ("webm", "libopus", 48000, "stereo"),
    ],
)
def test_a_sound_keeps_its_pitch_and_length(container, codec, rate, layout):
    heard = audio_video.read_sound(
        samples.sound(samples.tone(), 16000, container, codec, rate, layout), 16000, 60
    )
    assert len(heard) == pytest.approx(16000, abs=1200)
    assert np.abs(np.fft.rfft(heard, 16000)).argmax() == 440


def test_a_clip_past_the_limit():
    with pytest.raises(InvalidRequest, match="limit of 1 minutes"):
        audio_video.read_sound(
            samples.sound(np.zeros(62 * 8000, np.float32), 8000, "flac", "flac"), 16000, 60
        )


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile {name}\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{uri}\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_file_that_names_another_is_not_followed(playlist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (secret := tmp_path / "secret.wav").write_bytes(samples.sound(samples.tone()))
    with pytest.raises(InvalidRequest, match="not a sound or video"):
        audio_video.read_sound(playlist.format(name=secret.name, uri=secret.as_uri()).encode(), 16000, 60)


def test_frames_are_spread_over_the_video():
    greys = [np.full((600, 800, 3), 5 * second, np.uint8) for second in range(48)]
    frames, has_sound = audio_video.sample_frames(
        samples.sound(samples.tone(), container="mp4", codec="aac", pictures=greys)
    )
    assert has_sound
    assert [seconds for seconds, _ in frames] == pytest.approx(range(2, 48, 3), abs=1)
    assert all(
        pixels.shape == (384, 512, 3) and abs(pixels.mean() - 5 * seconds) < 3 for seconds, pixels in frames
    )


def test_a_long_sound_is_cut_in_its_pauses():
    sound = np.tile(np.concatenate([samples.tone(seconds=2.7), np.zeros(4800, np.float32)]), 10)
    pieces = list(whisper.windows(iter(np.split(sound, 300)), 10 * 16000))
    assert np.array_equal(np.concatenate(pieces), sound)
    assert len(pieces) > 2
    assert not any(piece[-100:].any() for piece in pieces)


@pytest.mark.anyio
async def test_a_job_that_takes_too_much_memory_fails():
    with pytest.raises(WorkerFailed, match="over 1 MB of memory"):
        await ProcessPool("test", priority="falling", max_bytes=1 << 20).run(time.sleep, 60)


@pytest.mark.anyio
async def test_a_crash_or_a_hang_fails_one_job():
    process_pool = ProcessPool("test")
    first = await process_pool.run(os.getpid)
    assert await process_pool.run(os.getpid) == first != os.getpid()
    with pytest.raises(WorkerFailed, match="exit code 9"):
        await process_pool.run(os._exit, 9)
    hung, after = process_pool.run(time.sleep, 60, seconds=0.2), process_pool.run(os.getpid)
    outcome, last = await asyncio.gather(hung, after, return_exceptions=True)
    assert isinstance(outcome, TimeoutError)
    assert last != first
    await process_pool.rest()
