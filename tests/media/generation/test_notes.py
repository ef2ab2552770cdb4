"""What another program made does not carry its prompt to whoever gets the file."""

import av
import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from appliance.media.generation.notes import remove_notes
from tests.support.inputs import samples
from tests.support.media_server import ended, fetched, start, step

PROMPT = "a surprise for Anna"


def picture(path):
    notes, exif = PngImagePlugin.PngInfo(), Image.Exif()
    notes.add_text("prompt", PROMPT)
    notes.add_itxt("workflow", PROMPT, zip=True)
    exif[0x0110] = f"prompt:{PROMPT}"
    Image.fromarray(samples.noise(0)).save(
        path, pnginfo=notes, exif=exif, comment=PROMPT, xmp=PROMPT.encode()
    )
    return path


def recording(path, codec):
    options = {"movflags": "use_metadata_tags"} if path.suffix == ".mp4" else {}
    with av.open(str(path), "w", options=options) as made:
        made.metadata.update(prompt=PROMPT, comment=PROMPT)
        if path.suffix in (".mp4", ".webm", ".mkv", ".mov"):
            stream = made.add_stream(codec, 8, width=160, height=96)
            frames = [av.VideoFrame.from_ndarray(samples.noise(seed)) for seed in range(4)]
        else:
            stream = made.add_stream(codec, 48000, layout="mono")
            sound = (9000 * np.sin(np.arange(24000) / 9)).astype(np.int16)
            frames = [av.AudioFrame.from_ndarray(sound[None], layout="mono")]
            frames[0].sample_rate, frames[0].pts = 48000, 0
        for frame in (*frames, None):
            made.mux(stream.encode(frame))
    return path


def decoded(path):
    with av.open(str(path)) as container:
        frames = [frame.to_ndarray() for frame in container.decode(container.streams[0])]
    return np.concatenate(frames, axis=-1)


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp"])
def test_a_picture_loses_its_notes_and_no_pixel(tmp_path, suffix):
    path = picture(tmp_path / f"a.{suffix}")
    with Image.open(path) as before:
        pixels = before.tobytes()
    assert PROMPT.encode() in path.read_bytes()
    remove_notes(path)
    assert PROMPT.encode() not in path.read_bytes()
    with Image.open(path) as after:
        assert (after.tobytes(), after.info.get("workflow")) == (pixels, None)


@pytest.mark.parametrize(
    "kind",
    ["mp4 libx264", "mov libx264", "mkv libx264", "webm libvpx-vp9", "flac flac",
     "wav pcm_s16le", "mp3 mp3", "opus libopus", "m4a aac"],
)  # fmt: skip
def test_a_recording_loses_its_notes_and_no_frame(tmp_path, kind):
    suffix, codec = kind.split()
    before = decoded(path := recording(tmp_path / f"a.{suffix}", codec))
    assert PROMPT.encode() in path.read_bytes()
    remove_notes(path)
    assert PROMPT.encode() not in path.read_bytes()
    assert np.array_equal(decoded(path), before)


def test_neither_a_result_nor_comfyuis_history_keeps_the_prompt(media_server, tmp_path, monkeypatch):
    made = recording(tmp_path / "a.mp4", "libx264").read_bytes()
    monkeypatch.setattr(media_server.comfy, "respond", lambda _graph: ("a.mp4", made))
    earlier = set(media_server.comfy.history)
    workflow = ended(media_server, start(media_server, [step("generate_video", prompt=PROMPT)]))
    (artifact,) = workflow["artifacts"]
    assert PROMPT.encode() not in fetched(media_server, artifact["url"], tmp_path).read_bytes()
    assert set(media_server.comfy.history) == earlier
