"""Owners' workflow files, and the shipped ones."""

import io
import json

import av
import pytest
from PIL import Image

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.editing.encoding import encode_video
from appliance.media.generation.backend import MediaParams
from appliance.media.generation.comfyui.clips import conform
from appliance.media.generation.comfyui.workflow import SHIPPED, read_workflow
from tests.media.generation import test_comfy

pytestmark = pytest.mark.anyio
bench = test_comfy.bench
LTX = (SHIPPED / "ltx-video.json").read_text()


@pytest.fixture
def files(tmp_path):
    """Each holds its own name."""
    paths = {name: tmp_path / f"{name}.png" for name in ("first", "last")} | {"sound": tmp_path / "a.wav"}
    for name, path in paths.items():
        path.write_text(name)
    return paths


@pytest.fixture
def clip(tmp_path):
    """One second at 30 frames a second, from black to white."""
    encode_video((Image.new("L", (96, 64), n * 8) for n in range(30)), 30, path := tmp_path / "clip.mp4")
    return path


def frames_of(content):
    with av.open(io.BytesIO(content)) as container:
        return container.streams.video[0].average_rate, [f.to_image() for f in container.decode(video=0)]


def saved(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "my flow.json").write_bytes(text.encode(encoding))
    return str(path)


async def test_values_keep_their_types_and_text_stays_text(bench):
    prompt = '"}, $seed {{x}} \\ ["1", 0] @canny 猫\n'
    bench.config["options"] = {"checkpoint": "mine.safetensors"}
    await bench.make(prompt=prompt, width=640, height=384, seconds=2, fps=25, guidance=0)
    positive, negative = bench.inputs("CLIPTextEncode")
    assert positive["text"] == prompt and "blurry" in negative["text"]
    assert bench.inputs("EmptyLTXVLatentVideo") == [
        {"width": 640, "height": 384, "length": 57, "batch_size": 1}
    ]
    assert bench.inputs("SamplerCustom")[0].items() >= {"noise_seed": 7, "cfg": 0}.items()
    assert bench.inputs("LTXVScheduler")[0]["steps"] == 30
    assert bench.inputs("CheckpointLoaderSimple") == [{"ckpt_name": "mine.safetensors"}]


@pytest.mark.parametrize("given", [["first"], ["last"], ["first", "last"]])
async def test_either_frame_of_an_animation_can_be_left_out(bench, files, given):
    images = (files["first"],) if "first" in given else ()
    await bench.make(
        "ltx-animate", "animate", images=images, end_image=files["last"] if "last" in given else None
    )
    graph = bench.double.prompts[0]
    assert [bench.double.uploads[node["image"]].decode() for node in bench.inputs("LoadImage")] == given
    assert [guide["frame_idx"] for guide in bench.inputs("LTXVAddGuide")] == [-(n == "last") for n in given]
    for side, text in (("positive", "a cat"), ("negative", "blurry")):
        inputs = bench.inputs("SamplerCustom")[0]
        while side in inputs:
            inputs = graph[inputs[side][0]]["inputs"]
        assert inputs["text"].startswith(text)


async def test_music_takes_its_tempo_and_key_as_tags(bench):
    bench.double.respond = lambda graph: ("music.mp3", b"la")
    result = await bench.make(
        "ace-step", "music", prompt="jazz", bpm=90, keyscale="A minor", timesig=3, seconds=12
    )
    assert result.suffix == ".mp3" and bench.inputs("EmptyAceStepLatentAudio")[0]["seconds"] == 12
    (text,) = bench.inputs("TextEncodeAceStepAudio")
    assert (text["tags"], text["lyrics"]) == ("jazz, 90 bpm, A minor, 3/4 time", "[instrumental]")


@pytest.mark.parametrize("pictured", [False, True])
async def test_sound_to_video_keeps_the_models_own_rate(bench, files, pictured):
    images = (files["first"],) * pictured
    await bench.make("wan-s2v", "sound_to_video", audio=files["sound"], images=images, seconds=3, fps=30)
    (node,) = bench.inputs("WanSoundImageToVideo")
    assert (node["length"], "ref_image" in node, bench.inputs("CreateVideo")[0]["fps"]) == (49, pictured, 16)
    assert bench.double.uploads[bench.inputs("LoadAudio")[0]["audio"]] == b"sound"


@pytest.mark.parametrize(("mode", "denoise"), [(None, 1), ("detailer", 0.15)])
async def test_a_control_mode_runs_its_branch_alone(bench, clip, mode, denoise):
    result = await bench.make(
        "wan-vace", "video_to_video", video=clip, control_mode=mode, width=32, height=48
    )
    assert [sampler["denoise"] for sampler in bench.inputs("KSampler")] == [denoise]
    assert [node["length"] for node in bench.inputs("WanVaceToVideo")] == ([] if mode else [17])
    assert bool(bench.inputs("Canny")) == (not mode) and not bench.inputs("LatentBatch")
    rate, frames = frames_of(*bench.double.uploads.values())
    assert (rate, len(frames), frames[0].size) == (16, 17, (32, 48))
    assert [*result.parent.iterdir()] == [result]


async def test_mmaudio_watches_at_25_frames_a_second(bench, clip):
    bench.double.respond = lambda graph: ("sound.flac", b"whoosh")
    result = await bench.make("mmaudio", "video_to_audio", video=clip, seconds=8)
    rate, frames = frames_of(*bench.double.uploads.values())
    assert (result.suffix, rate, len(frames), frames[0].size) == (".flac", 25, 25, (96, 64))
    assert bench.inputs("MMAudioSampler")[0]["duration"] == 1


@pytest.mark.parametrize(("fps", "seconds", "count"), [(10, 5, 10), (60, 5, 60), (10, 0.5, 5)])
def test_a_clip_keeps_its_speed(clip, tmp_path, fps, seconds, count):
    params = MediaParams(
        task="video_to_video", prompt="", seed=0, width=32, height=32, fps=fps, seconds=seconds
    )
    target = tmp_path / "out.mp4"
    assert conform(clip, params, 1, target) == count
    shades = [frame.getpixel((0, 0))[0] for frame in frames_of(target.read_bytes())[1]]
    assert shades == pytest.approx([int((n + 0.5) * 30 / fps) * 8 for n in range(count)], abs=4)


async def test_nothing_in_a_params_is_ignored(bench, files, clip):
    image = files["first"]
    for workflow, fields, message in [
        ("ltx-video", {"images": (image,)}, "no place for an image"),
        ("ltx-video", {"control_mode": "canny"}, "no control mode 'canny'. It has none"),
        ("ltx-animate", {"images": (image, image)}, "no place for 2 images"),
        ("ltx-animate", {"audio": files["sound"]}, "no place for a sound"),
        ("wan-s2v", {"audio": files["sound"], "end_image": image}, "no place for an end image"),
        ("wan-s2v", {}, "needs a sound"),
        ("wan-vace", {"video": clip, "control_mode": "pose"}, "'pose'. It has canny, detailer"),
        ("wan-vace", {"video": clip, "control_mode": "detailer", "images": (image,)}, "image in the control"),
    ]:
        with pytest.raises(InvalidRequest, match=message):
            await bench.make(workflow, **fields)
    assert not bench.double.prompts and not bench.double.uploads


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_may_be_saved_as_windows_does(tmp_path, encoding):
    text = LTX.replace("\n", "\r\n").replace("text=$prompt", "Café (text = $prompt)")
    assert read_workflow(saved(tmp_path, text, encoding)).marks == read_workflow("ltx-video").marks


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"nodes": [], "links": []}), r"Export Workflow \(API\)"),
        (LTX[:100], "is not JSON.* line"),
        (LTX.replace("2.05", "NaN"), "is not JSON"),
        ("[]", "not in ComfyUI's API format"),
        (LTX.replace("$", ""), "marks no inputs"),
        (LTX.replace("$prompt", "$promt"), r"text=\$promt on node 3 .* no value has that name"),
        (LTX.replace("text=$prompt", "$prompt"), "inputs without a link are: text"),
        (LTX.replace("text=$prompt", "text=${prompt}"), "not a mark"),
        (LTX.replace('["2", 0]', '["99", 0]'), "node 99"),
        (LTX.replace('"clip": ["2", 0]', '"clip": ["3", 0]'), "in a circle"),
    ],
    ids=lambda value: value[:20],
)
async def test_a_faulty_file_is_explained(bench, tmp_path, text, message):
    with pytest.raises(Unavailable, match=f"^The workflow my flow.json .*{message}"):
        await bench.make(saved(tmp_path, text))


def test_a_missing_workflow_is_explained(tmp_path):
    with pytest.raises(Unavailable, match="cannot be read"):
        read_workflow(str(tmp_path / "gone.json"))
    with pytest.raises(Unavailable, match="neither a file nor one of ace-step, ltx-animate"):
        read_workflow("ltx")
