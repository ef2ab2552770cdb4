"""What the diffusion back end does without its library."""

import subprocess
import sys

import pytest
from PIL import Image

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.editing.encoding import encode_video
from appliance.media.generation import diffusion, diffusion_jobs, diffusion_library
from appliance.media.generation.backend import MediaParams
from appliance.media.generation.diffusion_settings import read_setup
from appliance.media.process_pool import ProcessPool
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry
from bootstrap import environment, native


def entry_for(path, parts=None, **config):
    config = ModelConfig(backend="diffusion", **config)
    return ModelEntry("painter", config, path, None, "test", {}, parts=parts or {})


def params_for(task="image", **changes):
    return MediaParams(
        task=task, **{"prompt": "a fox", "seed": 1, "width": 32, "height": 32, "steps": 2} | changes
    )


@pytest.fixture
def weights(tmp_path):
    (path := tmp_path / "weights.gguf").write_bytes(b"GGUF double_blocks.0.img_mod.lin.weight")
    return path


async def attempt(entry, params):
    await diffusion.Diffusion(ProcessPool("diffusion")).make(entry, params, entry.path.parent, print)


def test_the_server_imports_nothing_heavy():
    code = (
        "import sys; from appliance.media.generation import diffusion, songs;"
        "print({'PIL', 'av', 'stable_diffusion_cpp'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=native.ROOT).strip() == b"set()"


@pytest.mark.anyio
async def test_a_missing_library_says_how_to_install_it(weights, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_diffusion_cpp", None)
    with pytest.raises(Unavailable, match=r"run\.py --diffusion"):
        await attempt(entry_for(weights), params_for())


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("params", "message"),
    [
        (params_for("music"), "cannot do music"),
        (params_for("edit"), "no image to edit"),
        (params_for("animate"), "no image to animate"),
        (params_for(images=("a", "b")), "one image, not 2"),
        (params_for(negative_prompt="狐" * 1700), "at most 5000 bytes"),
        (params_for(strength=1.5), "from 0 to 1"),
        (params_for("video_to_video"), "no video"),
        (params_for("video_to_video", video="a", control_mode="pose"), "canny, not pose"),
    ],
)
async def test_a_bad_params_is_refused(weights, params, message):
    with pytest.raises(InvalidRequest, match=message):
        await attempt(entry_for(weights), params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samplr": "euler"}, "unknown option 'samplr'. Did you mean sampler"),
        ({"zzz": 1}, "Use one of: sampler, scheduler"),
        ({"sampler": "oiler"}, "bad option sampler: .*'oiler'"),
        ({"vae_tiling": "yes"}, "bad option vae_tiling: Expected `bool`"),
    ],
)
def test_a_bad_option_is_named(weights, options, message):
    with pytest.raises(Unavailable, match=message):
        read_setup(entry_for(weights, options=options))


def test_a_bad_part_is_named(weights):
    with pytest.raises(Unavailable, match=r"unknown part 't5_xxl'\. Did you mean t5xxl"):
        read_setup(entry_for(weights, {"t5_xxl": weights}))
    with pytest.raises(Unavailable, match=r"lacks its file gone\.gguf"):
        read_setup(entry_for(weights, {"vae": weights.with_name("gone.gguf")}))


def test_a_checkpoint_is_told_from_a_diffusion_model(weights):
    assert "diffusion_model_path" in read_setup(entry_for(weights)).loading
    weights.write_bytes(b'{"model.diffusion_model.input_blocks.0.0.weight": {}}')
    assert "model_path" in read_setup(entry_for(weights, {"vae": weights})).loading


@pytest.mark.parametrize(
    ("family", "params", "reason"),
    [
        ("SDXL", params_for(images=("a",)), None),
        ("SDXL", params_for("edit", images=("a",)), "edit from reference images"),
        ("Qwen Image", params_for("edit", images=("a", "b")), None),
        ("Flux", params_for("video"), "make video"),
        ("Wan2.1-T2V-1.3B", params_for(), "make still images"),
        ("Wan2.1-T2V-1.3B", params_for("animate", images=("a",)), "start from a given frame"),
        ("Wan2.1-T2V-1.3B", params_for("video_to_video", video="a"), "follow a video"),
        ("Wan2.2-TI2V-5B", params_for("animate", images=("a",)), None),
        (
            "Wan2.2-TI2V-5B",
            params_for("animate", images=("a",), end_image="b"),
            "end on a given frame, as wan2.2-14b-i2v can",
        ),
        ("Wan2.1-FLF2V-14B", params_for("animate", images=("a",), end_image="b"), None),
        ("Wan2.1-VACE-1.3B", params_for("video_to_video", video="a", images=("a",)), None),
    ],
)
def test_no_input_is_silently_ignored(family, params, reason):
    assert diffusion_jobs.refusal(family, params) == reason


@pytest.mark.parametrize(
    ("seconds", "fps", "shown"),
    [(0.8, 5, [0, 2, 4, 6, 8]), (0.2, 20, [0, 0, 1, 1, 2]), (60, 10, [*range(10), 9, 9, 9])],
)
def test_a_source_video_is_resampled(tmp_path, seconds, fps, shown):
    encode_video((Image.new("L", (64, 48), 25 * i) for i in range(10)), 10, video := tmp_path / "in.mp4")
    frames = diffusion_jobs.source_frames(video, params_for("video_to_video", seconds=seconds, fps=fps))
    assert [round(frame.getpixel((8, 8))[0] / 25) for frame in frames] == shown
    assert {frame.size for frame in frames} == {(32, 32)}


def test_a_prompts_markup_is_disarmed():
    assert diffusion_jobs.literal(r"a (fox:1.2) [x] \(y BREAK 16:9") == r"a \(fox:1.2 ) \(x) \ \(y Break 16:9"


def test_progress_rises_through_both_of_wans_passes(weights, monkeypatch):
    monkeypatch.setattr(diffusion_library, "report", (heard := []).append)
    listener = diffusion_library.Listener()
    listener.begin(read_setup(entry_for(weights, {"high_noise": weights})))
    for line in (b"generate_video 32x32x5", b"sampling(high noise) completed", b"sampling completed"):
        listener.hear(1, b"stable-diffusion.cpp:1    - " + line, None)
        for step in range(3):
            listener.count(step, 2)
    assert heard == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9, 0.945, 0.99])


def test_set_up_switches_are_taken_only_from_the_front():
    arguments = ["--gpu=cuda", "--diffusion", "serve", "--diffusion=off"]
    assert environment.take_switch(arguments, environment.DIFFUSION_SWITCHES) is True
    assert environment.take_switch(arguments, environment.DIFFUSION_SWITCHES) is None
    assert arguments == ["--gpu=cuda", "serve", "--diffusion=off"]


def test_each_variant_is_cached_apart():
    folders = {native.diffusion_folder(variant) for variant in ("native", "portable", "cuda")}
    assert len(folders) == 3
    assert all(folder.name.startswith("diffusion-0.4.7-") for folder in folders)
