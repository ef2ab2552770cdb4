"""The creative tools, called by a scripted model."""

import io
import json
from pathlib import Path

import pytest
from PIL import Image

import appliance
from tests.api.dialects.test_structured import named
from tests.support.inputs import clips, photos, samples
from tests.support.inputs.samples import uri
from tests.support.media_server import GREEN, ended, fetched, reference, start, step
from tests.support.server import wait_until
from tests.tools.conftest import call, offered

PHOTO = {"kind": "image", "data_uri": uri(samples.png(1, (96, 48)))}
RED, BLUE = (200, 0, 0), (0, 0, 200)


@pytest.fixture(scope="module")
def uploads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uploads")
    red = clips.make_clip(folder / "r.mp4", 2, RED, 440)
    blue = clips.make_clip(folder / "b.mp4", 1, BLUE, size=(48, 64))
    song = clips.make_sound(folder / "s.wav", 3, lambda times: 300 + 300 * (times >= 1))
    return [reference(red), reference(blue), PHOTO, reference(song, "audio")]


def turn(server, *calls, uploads=(), say="Go.", **fields):
    server.will_say(*calls, "There.")
    return server.chat(messages=[{"role": "user", "content": say}], media_references=uploads, **fields)


def made(server, uploads, name, **arguments):
    (result,) = turn(server, call(name, **arguments), uploads=uploads, tool_choice=named(name))[
        "sogni_tool_results"
    ]
    assert result["ok"], result["message"]
    return result


def test_results_are_indexed_across_rounds_and_turns_and_linked(media_server, tmp_path):
    calls = (
        call("generate_image", prompt="a fox", aspectRatio="4:1", numberOfVariations=2),
        call("refine_result", prompt="red", sourceImageIndex=1),
    )
    reply = turn(media_server, *calls)
    assets = [asset for result in reply["sogni_tool_results"] for asset in result["output_assets"]]
    assert [(a["index"], a["width"], a["height"]) for a in assets] == [
        (0, 128, 32),
        (1, 128, 32),
        (2, 128, 32),
    ]
    assert "image 0, image 1" in media_server.prompts[1]
    answer = reply["choices"][0]["message"]
    assert answer["content"] == "There.\n\n" + "\n".join(f"![image]({asset['url']})" for asset in assets)
    assert Image.open(fetched(media_server, assets[2]["url"], tmp_path)).size == (128, 32)
    record = media_server.http.get(reply["creative_workflows"][0]["url"]).json()["data"]["workflow"]
    assert record["status"] == "completed"
    assert [a["url"] for a in record["artifacts"]] == [a["url"] for a in assets]

    media_server.will_say(call("apply_style", prompt="ink"), "Done.")
    later = media_server.chat(
        messages=[{"role": "user", "content": "A fox."}, answer, {"role": "user", "content": "In ink."}]
    )
    assert later["sogni_tool_results"][0]["output_assets"][0]["index"] == 3


def test_an_edit_says_that_it_cannot_keep_a_discs_subtitles(media_server, tmp_path):
    disc = photos.with_tracks(tmp_path / "a.mkv", subtitles=[("hdmv_pgs_subtitle", "eng")])
    result = made(media_server, [reference(disc)], "stitch_video", videoIndices=[-1, -1])
    assert "Subtitles that are pictures were left out" in result["message"]


def test_only_what_can_run_is_offered(media_server, qwen):
    turn(qwen, sogni_tools="creative-agent")
    assert not {"generate_image", "stitch_video", "inspect_asset"} & set(offered(qwen))
    turn(qwen, uploads=[PHOTO], say="Give me the file size; extract its metadata.")
    assert "extract_metadata" in offered(qwen)
    assert "[For tools, by index: uploaded image -1]" in qwen.prompts[0]
    for family, count in (("creative-tools", 25), ("creative-agent", 34), ("legacy", 6)):
        turn(media_server, sogni_tools=family, sogni_tool_execution=False)
        assert len(offered(media_server)) == count
    turn(media_server, sogni_tools=True)
    assert len(offered(media_server)) == 27  # no model there sees
    turn(media_server, say="Hello.")
    assert offered(media_server) == ["find_tools"]
    assert "generate_image, edit_image" in media_server.prompts[0]
    turn(media_server, say="Draw a fox.")
    assert offered(media_server) == ["generate_image", "find_tools"]


def test_with_no_back_end_a_tool_says_what_it_needs_and_then_asks(qwen):
    same = call("generate_music", prompt="jazz")
    reply = turn(qwen, same, same, tool_choice=named("generate_music"))
    (result,) = reply["sogni_tool_results"]
    assert result["error_type"] == "MODEL_UNAVAILABLE"
    assert "models pull yue2" in result["message"]
    assert reply["choices"][0]["message"]["content"].endswith("once that is done?")


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("edit_image", {"prompt": "a hat", "outputFormat": "webp"}, "a hat"),
        ("restore_photo", {"prompt": "mend it", "scale": 2}, "mend it"),
        ("change_angle", {"description": "back view"}, "camera position: back view"),
    ],
)
def test_an_image_tool_sends_the_upload(media_server, name, arguments, words):
    (asset,) = made(media_server, [PHOTO], name, **arguments)["output_assets"]
    path, _, fields = media_server.endpoint.requests[-1]
    sent = next(value for value in fields.values() if isinstance(value, list))
    assert path == "/v1/images/edits"
    assert words in fields["prompt"]
    assert Image.open(io.BytesIO(sent[0])).size == (96, 48)
    assert asset["width"] == 96 * arguments.get("scale", 1) - 16 * ("scale" in arguments)
    assert asset["mime_type"] == f"image/{arguments.get('outputFormat', 'png')}"


@pytest.mark.parametrize(
    ("name", "arguments", "colours", "tones", "jobs"),
    [
        ("stitch_video", {"videoIndices": [-2, -1], "audioIndex": -1}, [BLUE, RED, RED], [300, 600, 600], 0),
        (
            "replace_video_segment",
            {"startSeconds": 1, "endSeconds": 2, "videoIndex": -1, "replacementVideoIndex": -2},
            [RED, BLUE],
            [440, 440],
            0,
        ),
        ("replace_video_segment", {"startSeconds": 0, "endSeconds": 1}, [GREEN, RED], [440, 440], 1),
        ("extend_video", {"duration": 20, "videoModel": "seedance2"}, [RED, RED, GREEN], [440, 440], 1),
        ("generate_video", {"prompt": "grass"}, [GREEN], [], 1),
        ("animate_photo", {"prompt": "wind", "frameRole": "both", "endImageIndex": -1}, [GREEN], [], 1),
        ("sound_to_video", {"prompt": "a band", "audioStart": 1}, [GREEN], [600], 1),
        ("video_to_video", {"prompt": "ink", "videoSourceIndex": 0, "videoStart": 0.5}, [GREEN], [440], 1),
        ("orbit_video", {"angles": ["back view"]}, [GREEN, GREEN], [], 2),
    ],
)
def test_a_video_tool_by_its_decoded_output(
    media_server, uploads, tmp_path, name, arguments, colours, tones, jobs
):
    before = len(media_server.comfy.prompts)
    result = made(media_server, uploads, name, **arguments)
    clip = clips.decode(fetched(media_server, result["output_assets"][0]["url"], tmp_path))
    assert len(clip.frames) == 10 * len(colours)
    assert len(media_server.comfy.prompts) - before == jobs
    assert all(clips.near(clip.colour(10 * second + 5), colour) for second, colour in enumerate(colours))
    assert [clip.tone(second + 0.2, second + 0.8) for second in range(len(tones))] == pytest.approx(
        tones, abs=5
    )
    assert ("at most 15" in result["message"]) == (name == "extend_video")


def test_lettering_and_a_logo_reach_the_frames(media_server, uploads, tmp_path):
    logo = {"kind": "image", "position": "center", "sourceImageIndex": -1, "startSeconds": 1, "widthPct": 50}
    calls = (
        call("overlay_video", overlays=[logo]),
        call(
            "add_subtitles",
            cues=[{"startSeconds": 0, "endSeconds": 1, "text": "%{n} <b>"}],
            style={"fontSizePct": 25},
        ),
    )
    results = turn(media_server, *calls, call("extract_metadata", mediaType="video"), uploads=uploads)[
        "sogni_tool_results"
    ]
    frames = clips.decode(fetched(media_server, results[1]["output_assets"][0]["url"], tmp_path)).frames
    assert [frames[at][..., 2].max() > 150 for at in (5, 15)] == [True, True]
    assert frames[5][:12, :, 2].max() < 40 > frames[15][40:, :, 2].max()
    assert (results[2]["metadata"]["duration_seconds"], results[2]["metadata"]["fps"]) == pytest.approx(
        (2, 10), abs=0.05
    )


def test_the_older_names_run_the_same_tools(media_server, uploads):
    video, song = uploads[0]["data_uri"], uploads[3]["data_uri"]
    steps = [
        step(
            "sogni_generate_image",
            prompt="a",
            model="flux1-schnell-fp8",
            negative_prompt="blur",
            width=32,
            height=48,
        ),
        step("sogni_edit_image", prompt="a", source_image_url=PHOTO["data_uri"], number_of_variations=2),
        step("sogni_generate_video", prompt="a", reference_image_end_url=PHOTO["data_uri"], seed=77),
        step("sogni_sound_to_video", prompt="a", reference_audio_url=song),
        step("sogni_video_to_video", prompt="a", reference_video_url=video, control_mode="canny"),
        step("sogni_generate_music", prompt="a", lyrics="la la", timesignature="3"),
    ]
    workflow = ended(media_server, start(media_server, steps))
    assert [a["mimeType"] for a in workflow["artifacts"]] == ["image/png"] * 3 + ["video/mp4"] * 3 + [
        "audio/mpeg"
    ], workflow["error"]
    assert workflow["artifacts"][0]["height"] == 48
    assert workflow["steps"][2]["generation"]["params"] == {"seeds": [77]}
    assert "la la" in json.dumps(media_server.comfy.prompts[-1])


@pytest.mark.parametrize(
    ("name", "arguments", "kind", "words"),
    [
        ("stitch_video", {"videoIndices": [-3]}, "ASSET_NOT_FOUND", "2 uploaded"),
        ("add_subtitles", {}, "USER_INPUT_INCOMPLETE", "words of the subtitles"),
        (
            "animate_photo",
            {"prompt": "a", "duration": 30, "numberOfVariations": 14, "prompts": ["a"] * 3},
            "COST_LIMIT_EXCEEDED",
            "20 minutes",
        ),
        ("dance_montage", {"dance": "chanel"}, "MODEL_UNAVAILABLE", "dances/chanel.mp4"),
        ("analyze_image", {"query": "What?"}, "MODEL_UNAVAILABLE", "No model here can see"),
        ("generate_image", {"prompt": "a", "aspectRatio": "wide"}, "PARAMETER_INVALID", "such as 16:9"),
    ],
)
def test_typed_failures(media_server, uploads, name, arguments, kind, words):
    (result,) = turn(media_server, call(name, **arguments), uploads=uploads, tool_choice=named(name))[
        "sogni_tool_results"
    ]
    assert result["error_type"] == kind, result
    assert words in result["message"], result


def test_a_dance_follows_the_owners_clip(media_server, tmp_path):
    clips.make_clip(media_server.home.folder("dances") / "rasputin.mp4", 12, tone=500, fps=2)
    shipped = Path(appliance.__file__).with_name("media") / "workflows" / "wan-vace.json"
    (flow := tmp_path / "dance.json").write_text(shipped.read_text().replace("@canny", "@animate-move"))
    before = media_server.home.catalogue.read_text()
    media_server.home.catalogue.write_text(before.replace('"wan-vace"', json.dumps(str(flow))))
    try:
        result = made(media_server, [PHOTO], "dance_montage", dance="rasputin", duration=12)
    finally:
        media_server.home.catalogue.write_text(before)
    clip = clips.decode(fetched(media_server, result["output_assets"][0]["url"], tmp_path))
    assert len(clip.frames) == 20
    assert clip.tone(1.2, 1.8) == pytest.approx(500, abs=5)


def test_the_manifest(media_server):
    calls = [
        call("create_asset_manifest", assets=[{"user_label": "hero", "type": "image"}]),
        call("generate_image", prompt="a") + "\n" + call("label_asset", asset_id="asset_1", avoid=["hats"]),
        call("inspect_asset", user_label="HERO") + "\n" + call("map_assets_for_model", model_id="seedance2"),
        call("validate_asset_references", model_id="seedance2", prompt="@Image2 meets @Image3"),
    ]
    *_, seen, mapped, checked = turn(media_server, *calls, uploads=[PHOTO], sogni_tools="creative-agent")[
        "sogni_tool_results"
    ]
    assert [(item["index"], item["avoid"]) for item in seen["assets"]] == [(-1, ["hats"])]
    assert [(item["model_ref"], item["index"]) for item in mapped["mapping"]] == [
        ("@Image1", -1),
        ("@Image2", 0),
    ]
    assert (checked["valid"], checked["resolved"], checked["dangling"]) == (False, ["@Image2"], ["@Image3"])


def test_progress_streams_and_a_hang_up_stops_the_job(media_server):
    media_server.will_say(call("generate_video", prompt="a"))
    media_server.comfy.flowing.clear()
    before = len(media_server.comfy.interrupted)
    with media_server.sdk.chat.completions.create(
        model="default", messages=[{"role": "user", "content": "Go."}], stream=True
    ) as chunks:
        progress = next(c for c in chunks if getattr(c, "sogni_tool_progress", {}).get("progress"))
        assert progress.sogni_tool_progress["tool"] == "generate_video"
    wait_until(lambda: len(media_server.comfy.interrupted) > before)
    media_server.comfy.flowing.set()


@pytest.mark.thorough
def test_analysis_runs_on_a_model_that_sees(senses, uploads):
    steps = [
        step("analyze_image", query="What?", compareImageIndex=-1),
        step("analyze_video", query="What?", sourceVideoIndex=-2),
    ]
    workflow = ended(senses, start(senses, steps, media_references=uploads))
    assert [s["generation"]["selectedModel"] for s in workflow["steps"]] == ["seeing"] * 2
    assert all(artifact["metadata"]["text"] for artifact in workflow["artifacts"])


def test_a_key_keeps_the_built_in_tools_out_of_requests_that_do_not_ask(media_server):
    def has_them(key, **body):
        media_server.will_say("Hi.")
        assert media_server.post(key, max_tokens=1, **body).status_code == 200
        return "generate_image" in media_server.prompts[0]

    key = media_server.services.keys.add("no built-in tools", built_in_tools=False)
    assert (has_them(None), has_them(key)) == (True, False)
    for asking in (
        {"sogni_tools": True},
        {"sogni_tool_execution": True},
        {"tool_choice": named("generate_image")},
    ):
        assert has_them(key, **asking)


def test_a_gif_takes_captions_and_letters_without_a_font_are_reported(media_server):
    gif = [{"kind": "video", "data_uri": uri(photos.animation([RED, BLUE]))}]
    cues = [{"startSeconds": 0, "endSeconds": 1, "text": "Hi \U000e1234"}]
    title = {"kind": "text", "position": "center", "text": "Hi \U000e1235"}
    steps = [step("add_subtitles", cues=cues), step("overlay_video", overlays=[title])]
    workflow = ended(media_server, start(media_server, steps, media_references=gif))
    assert workflow["status"] == "completed", workflow["error"]
    assert "U+E1234" in str(workflow) and "U+E1235" in str(workflow)


@pytest.mark.thorough
def test_an_srt_file_in_any_encoding_gives_the_same_captions(media_server):
    text = "1\r\n00:00:00,000 --> 00:00:01,000\r\nSchöne Grüße aus München\r\n"
    gif = [{"kind": "video", "data_uri": uri(photos.animation([RED, BLUE]))}]

    def captioned(srt):
        steps = [step("add_subtitles", srt=srt)]
        return ended(media_server, start(media_server, steps, media_references=gif))

    def clip(srt):
        return media_server.http.get(captioned(srt)["artifacts"][0]["url"]).content

    assert clip(uri(text.encode("cp1252"))) == clip(uri(text.encode("utf-16"))) == clip(text)
    assert clip(text) != clip(text.replace("ü", "u"))
    assert "Invalid srt" in str(captioned("data:;base64,?")["error"])
