"""Every parser of ours, on damaged and random input: an answer or a clear error, never anything else."""

import contextlib
import json

import gguf
import httpx2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.api.http.body import _decode_form, decode_body
from appliance.api.media.images import EditRequest
from appliance.api.openai.audio import TranscriptionRequest
from appliance.api.openai.chat_request import ChatRequest
from appliance.api.shared.translation import Attachments
from appliance.chat.conversation import MARKER
from appliance.errors import ApplianceError
from appliance.media.generation.sizes import choose_size, parse_shape
from appliance.media.input.sources import decode_inline
from appliance.models.config import CatalogueFile
from appliance.models.gguf_header import _read, read_header
from appliance.runs.templates.compiler import compile_steps, typed_inputs
from appliance.runs.templates.storyboard import BUILT_IN_BY_NAME
from appliance.runs.templates.template_store import read_template
from appliance.runs.workflows.plan import Plan, assess, name_steps
from appliance.store.text_files import decode_text
from appliance.store.toml_file import TomlFile
from tests.runs.test_sogni_sdk import TEMPLATE

SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=9)
)
BINDINGS = st.from_regex(
    r"!?\$(inputs|item|artifacts|run)(\.(subject|stills|items|url|id)|\[[0*]\]){0,4}( == a)?", fullmatch=True
)
JSON = st.recursive(
    SCALARS | BINDINGS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(st.binary(max_size=8)) + data[at + draw(st.integers(0, 8)) :]
    return data


@st.composite
def altered(draw, value):
    """With one value, anywhere in it, replaced."""
    if not value or not isinstance(value, dict | list) or draw(st.integers(0, 5)) == 5:
        return draw(JSON)
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    changed = value.copy()
    changed[key] = draw(altered(value[key]))
    return changed


def accepted(parse, *arguments):
    try:
        parse(*arguments)
    except ApplianceError as error:
        assert str(error)
        return False
    return True


CHAT = {
    "messages": [
        {"role": "user", "content": [{"type": "image_url", "image_url": {"url": "AAAA"}}, {"text": "a"}]},
        {"role": "assistant", "tool_calls": [{"id": "a", "function": {"name": "f", "arguments": "{}"}}]},
    ],
    "tools": [{"function": {"name": "f", "parameters": {"type": "object"}}}],
    "logitBias": {"1": 2},
}
FORM = b'--x\r\nContent-Disposition: form-data; name="prompt"\r\n\r\na\r\n'
FORM += b'--x\r\nContent-Disposition: form-data; name="image[]"; filename="a"\r\n\r\nb\r\n--x--\r\n'


@given(damaged(json.dumps(CHAT).encode()) | altered(CHAT).map(lambda value: json.dumps(value).encode()))
def test_a_chat_body(body):
    if accepted(lambda: decode_body(body, ChatRequest).conversation()):
        assert json.loads(body)["messages"]


@given(damaged(FORM))
def test_a_form(body):
    if accepted(_decode_form, body, "x", EditRequest):
        assert b"prompt" in body


@given(st.lists(st.sampled_from(["<audio_data_b64>", "</audio_data_b64>", "A" * 44, " words "])).map("".join))
def test_audio_tags_lose_no_text(text):
    attachments = Attachments()
    marked = attachments.within(text, "a")
    clips = {a.marker: f"<audio_data_b64>{a.source}</audio_data_b64>" for a in attachments}
    assert MARKER.sub(lambda found: clips[found[0]], marked).replace(" ", "") == text.replace(" ", "")


@given(
    st.text() | st.text().map("data:".__add__) | st.from_regex(r"[\d.]{1,6}[x:][\d.]{1,6}", fullmatch=True)
)
def test_sources_and_shapes(text):
    if accepted(decode_inline, text):
        assert len(decode_inline(text)) <= len(text.encode())
    if accepted(parse_shape, text):
        assert all(
            16 <= side <= 4096 and side % 16 == 0
            for side in choose_size((1024, 1024), None, None, parse_shape(text))
        )


@given(
    altered(TEMPLATE),
    st.just({"subject": "a"}) | altered({"subject": "a", "count": 1}).filter(lambda v: isinstance(v, dict)),
)
def test_a_template_and_its_inputs(body, inputs):
    with contextlib.suppress(ApplianceError):
        template = read_template(body)
        steps = compile_steps(template, typed_inputs(template, inputs), BUILT_IN_BY_NAME, "m", "run")
        assert assess(steps, BUILT_IN_BY_NAME)[1] >= 0


PLAN = {
    "steps": [
        {"toolName": "generate_image", "arguments": {"prompt": "a", "numberOfVariations": 2}},
        {
            "toolName": "overlay_video",
            "arguments": {"overlays": [{"kind": "image", "position": "center"}]},
            "dependsOn": [
                {
                    "sourceStepId": "generate_image",
                    "targetArgument": "overlays[0].sourceImageIndex",
                    "transform": "image_index",
                }
            ],
        },
    ]
}


@given(altered(PLAN))
def test_a_plan(body):
    with contextlib.suppress(ApplianceError):
        steps = decode_body(json.dumps(body).encode(), Plan).steps
        name_steps(steps)
        errors, units = assess(steps, BUILT_IN_BY_NAME)
        assert errors or units


@pytest.fixture(scope="module")
def small_gguf(tmp_path_factory):
    writer = gguf.GGUFWriter(path := tmp_path_factory.mktemp("gguf") / "a.gguf", "llama")
    writer.add_array("words", ["a", "b"])
    writer.add_tensor("t", np.zeros(4, np.float32))
    for write in (
        writer.write_header_to_file,
        writer.write_kv_data_to_file,
        writer.write_tensors_to_file,
        writer.close,
    ):
        write()
    return path


@given(st.data())
def test_files_that_owners_supply(small_gguf, data):
    path = small_gguf.with_name("damaged")
    path.write_bytes(data.draw(damaged(small_gguf.read_bytes())))
    _read.cache_clear()
    if accepted(read_header, path):
        assert min(read_header(path).tensor_bytes.values(), default=0) >= 0
    path.write_bytes(
        content := data.draw(damaged(b"default = 'a'\n[models.a]\npath = 'a.gguf'\ncontext = 512\n"))
    )
    if accepted(lambda: TomlFile(path).convert(CatalogueFile)):
        assert "\r" not in decode_text(content, "")


def test_a_form_gives_its_file_whole_and_one_that_was_cut_off_is_refused():
    sound = bytes(range(256)) * 1000 + b"\r\n--"
    headers = {"content-type": "multipart/form-data; boundary=edge"}
    form = httpx2.Request("POST", "/", data={"prompt": ""}, files={"file": sound}, headers=headers).read()
    assert _decode_form(form, "edge", TranscriptionRequest) == TranscriptionRequest(file=sound)
    with pytest.raises(ApplianceError, match="form cannot be read"):
        _decode_form(form[:-20], "edge", TranscriptionRequest)
