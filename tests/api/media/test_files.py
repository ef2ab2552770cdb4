"""Files through the API and `ask`: content decides their kind, and the caller hears what was left out."""

import base64
import json
import re

import numpy as np
import pytest

from appliance.media.input.audio_video import read_sound
from tests.support.inputs import documents, long_files, photos, samples
from tests.support.inputs.compound_files import compound, outlook_item
from tests.support.inputs.documents import pdf, scanned, typed
from tests.support.inputs.samples import uri
from tests.support.server import run

MIXED = pdf(typed("See page 2."), scanned(), scanned("Stamp"))
LEFT_OUT = "Left out, as this model cannot see: scanned pages 2-3."


def file(data, name="a.txt"):
    return {"type": "file", "file": {"filename": name, "file_data": uri(data)}}


def sent_as(medium, data):
    return {"type": f"{medium}_url", f"{medium}_url": {"url": uri(data)}}


def asking(*parts):
    return [{"role": "user", "content": [*parts, {"type": "text", "text": "Well?"}]}]


def test_pages_left_out_are_named_to_the_model_and_the_caller(qwen):
    expected = [{"param": "messages[0].content[0]", "message": f"é.pdf: {LEFT_OUT}"}]
    qwen.will_say("a", "b")
    whole = qwen.post(messages=asking(file(MIXED, "é.pdf")))
    assert whole.json()["input_warnings"] == json.loads(whole.headers["x-input-warnings"]) == expected
    assert f"Stamp\n[Picture left out]\n[{LEFT_OUT}]\n[End of the file]" in qwen.prompts[0]
    first, *_ = qwen.sdk.chat.completions.create(model="", messages=asking(file(MIXED, "é.pdf")), stream=True)
    assert first.input_warnings == expected


@pytest.mark.parametrize("stream", [False, True])
def test_the_other_dialects_have_the_header(qwen, stream):
    block = {"type": "document", "source": {"type": "base64", "data": uri(MIXED).partition(",")[2]}}
    bodies = {
        "/v1/messages": {"messages": asking(block), "max_tokens": 9},
        "/v1/responses": {
            "input": [{"role": "user", "content": [{"type": "input_file", "file_data": uri(MIXED)}]}]
        },
    }
    for route, body in bodies.items():
        qwen.will_say("a")
        response = qwen.http.post(route, json=body | {"stream": stream})
        assert json.loads(response.headers["x-input-warnings"])[0]["message"] == LEFT_OUT


def test_a_refused_file_does_not_block_a_chat_that_has_gone_on(qwen):
    for data, cause in [(pdf(scanned()), "cannot see"), (documents.docx()[:999], "damaged")]:
        refusal = qwen.post(messages=asking(file(data)))
        assert (refusal.status_code, cause in refusal.text) == (400, True)
        qwen.will_say("a")
        later = qwen.chat(messages=[*asking(file(data)), {"role": "assistant", "content": "Hm."}, *asking()])
        assert cause in later["input_warnings"][0]["message"] and "[Left out: " in qwen.prompts[0]
        assert qwen.post(messages=asking(file(data))).status_code == 400


def test_what_a_mail_loses_is_named_to_the_model_and_the_caller(qwen):
    mail = compound(
        outlook_item(
            {0x1000: "See these."}, attachments=[{0x3707: "a.zip", 0x3701: documents.zipped({"a": ""})}]
        )
    )
    qwen.will_say("a")
    (warning,) = qwen.chat(messages=asking(file(mail, "b.msg")))["input_warnings"]
    assert warning["message"].startswith("b.msg: The attached file a.zip was left out.")
    assert "See these.\n[The attached file a.zip was left out." in qwen.prompts[0]


def test_a_document_in_an_image_part_is_read(qwen):
    qwen.will_say("a")
    assert "input_warnings" not in qwen.chat(messages=asking(sent_as("image", samples.pdf("Hello"))))
    assert "[Page 1]\nHello" in qwen.prompts[0]
    assert "cannot take image" in qwen.post(messages=asking(file(samples.png()))).text


def test_a_model_that_cannot_see_gets_the_text_of_scans_and_pictures(qwen):
    page = documents.printed("The boiler was serviced on 4 May.", "Its pressure is 1.5 bar.")
    read = "read by OCR] The boiler was serviced on 4 May. Its pressure is 1.5 bar. [End of the picture]"
    only_text = "Only the text was read, by OCR, which can err, as this model cannot see"
    scan = file(pdf(documents.placed(page)), "a.pdf")
    for part, warning in [
        (scan, f"a.pdf: {only_text}: scanned page 1."),
        (sent_as("image", samples.saved(page)), f"{only_text}."),
    ]:
        qwen.will_say("a")
        assert [each["message"] for each in qwen.chat(messages=asking(part))["input_warnings"]] == [warning]
        assert read in " ".join(qwen.prompts[0].split()) and only_text in qwen.prompts[0]
    camera = samples.saved(documents.printed("Porch 12:00"))
    assert "cannot take image" in qwen.post(messages=asking(sent_as("image", camera))).text


def ask(server, folder, *arguments, stdin=b""):
    return run("ask", "--url", server.url, *arguments, home=folder, stdin=stdin, APPLIANCE_API_KEY=server.key)


def test_ask_takes_files_and_piped_documents(qwen, tmp_path):
    (report := tmp_path / "my report.bin").write_bytes(documents.docx())
    (table := tmp_path / "b.csv").write_bytes("Zoë;12 €".encode("cp1252"))
    qwen.will_say("Fine.")
    result = ask(qwen, tmp_path, "--file", report, "--file", table, "Any", "good?", stdin=MIXED)
    assert (result.stdout, f"[piped input: {LEFT_OUT}]" in result.stderr) == ("Fine.\n", True), result.stderr
    wanted = ["[File my report.bin]\n# Report", "Zoë;12 €", "See page 2.", "[End of the file]\nAny good?"]
    assert [words for words in wanted if words not in qwen.prompts[0]] == []


@pytest.mark.thorough
def test_ask_takes_mail_as_a_file_and_from_a_pipe(qwen, tmp_path):
    (saved := tmp_path / "tiles.msg").write_bytes(compound(outlook_item({0x1000: "Now on Thursday."})))
    qwen.will_say("Fine.")
    assert ask(qwen, tmp_path, "--file", saved, "Well?", stdin=long_files.mail(1)).stdout == "Fine.\n"
    assert "Now on Thursday." in qwen.prompts[0] and "[Attached file 1.docx]\n# Report" in qwen.prompts[0]


@pytest.mark.thorough
def test_ask_names_the_file_at_fault(qwen, tmp_path):
    (photo := tmp_path / "cat.txt").write_bytes(samples.png())
    assert "cannot take image, as in cat.txt." in ask(qwen, tmp_path, "--file", photo).stderr
    assert "Cannot read" in ask(qwen, tmp_path, "--file", tmp_path / "absent").stderr


def seen(senses, *parts):
    """The reply, and how many pictures were new to the model."""
    senses.chat(model="seeing", messages=asking(), max_tokens=1, sogni_tools=False)
    before = senses.metric("engine_encoded_segments_total")
    reply = senses.chat(model="seeing", messages=asking(*parts), max_tokens=1, sogni_tools=False)
    return reply, senses.metric("engine_encoded_segments_total") - before


def test_a_model_that_sees_gets_the_scans_that_fit(senses):
    def strip(colour):
        return lambda canvas: (canvas.setPageSize((600, 60)), scanned("", colour, (0, 0, 600, 60))(canvas))

    reply, pictures = seen(senses, file(pdf(*(strip((9 * page, 0, 0)) for page in range(1, 21)))))
    assert 1 < pictures < 19
    assert reply["input_warnings"][0]["message"].endswith(f"fit: scanned pages {pictures + 1:.0f}-20.")


@pytest.mark.thorough
def test_pictures_of_any_kind_in_any_part(senses):
    moving = photos.animation([(255, 0, 0), (0, 255, 0), (0, 0, 255)])
    assert seen(senses, file(photos.heic(photos.halves())))[1] == 1
    assert seen(senses, sent_as("video", samples.png(71)))[1] == 1
    replies = [
        seen(senses, part) for part in (sent_as("image", moving), sent_as("video", moving), file(moving))
    ]
    assert replies[0][1] == 3
    assert len({reply["usage"]["prompt_tokens"] for reply, _ in replies}) == 1


@pytest.mark.thorough
def test_a_48_megapixel_photo_is_shrunk(senses):
    pixels = photos.halves(8064, 6048)
    pixels[:1400] = samples.noise(1, (8064, 1400))
    assert len(data := photos.jpeg(pixels)) > 10 << 20
    assert seen(senses, sent_as("image", data))[1] == 1


@pytest.mark.thorough
def test_speech_is_heard_in_any_part_and_on_a_second_track(talking, tmp_path):
    speech = read_sound(samples.speech(), 16000, 60)
    recording = samples.sound(speech, 16000, "webm", "libopus")
    tracks = photos.with_tracks(tmp_path / "a.mkv", (np.zeros_like(speech), "und", 0), (speech, "und", 0))
    talking.will_say("a")
    talking.chat(
        messages=asking(sent_as("video", recording), file(recording), sent_as("audio", tracks.read_bytes()))
    )
    assert talking.prompts[0].count("kitchen") == 3


def test_the_size_of_a_table_that_is_too_long_is_its_own(qwen):
    def size(rows):
        table = "".join(f"{row:06},widget,{row % 89 + 10}\n" for row in range(rows)).encode()
        file = {
            "filename": "rows.csv",
            "file_data": f"data:text/csv;base64,{base64.b64encode(table).decode()}",
        }
        refusal = qwen.post(messages=[{"role": "user", "content": [{"type": "file", "file": file}]}])
        return int(re.search(r"has (?:about )?(\d+) tokens", refusal.text)[1])

    row = len(qwen.vocabulary.tokenize("000001,widget,11\n", continues=True))
    assert [size(20_000), size(200_000)] == pytest.approx([20_000 * row, 200_000 * row], rel=0.05)
