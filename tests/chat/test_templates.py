"""Every template in the engine's source archive takes what clients send."""

import functools
import re
from datetime import date

import pytest

from appliance.chat.chat_style import ChatStyle
from appliance.chat.conversation import Message
from appliance.chat.templates.template import ChatTemplate
from tests.support import files
from tests.support.inputs import awkward
from tests.support.inputs.awkward import PLAIN_TOOL, history
from tests.support.random_weights import random_models
from tests.support.tokens import real_template

MINISTRAL = "mistralai-Ministral-3-14B-Reasoning-2512"
KEEPING = {
    "GLM-4.7-Flash": {"clear_thinking": False},
    "LFM2.5-8B-A1B": {"preserve_thinking": True},
    "LFM2.5-Instruct": {"keep_past_thinking": True},
    "LFM2.5-VL": {"keep_past_thinking": True},
    "LFM3": {"preserve_thinking": True},
    "NVIDIA-Nemotron-3-Nano-30B-A3B-BF16": {"truncate_history_thinking": False},
    "deepseek-ai-DeepSeek-V4": {"drop_thinking": False},
    "deepseek-ai-DeepSeek-V4-Flash-0731": {"drop_thinking": False},
    "tencent-Hy3": {"preserved_thinking": True},
    "upstage-Solar-Open-100B": {"think_render_option": "all"},
}


class Renderer:
    def __init__(self, template):
        style = ChatStyle(template)
        self.template, self.history, self.switches = style.template, style.history, style.switches

    def __call__(self, messages, tools=(), thinking=True, **stated):
        variables = self.switches.variables(thinking, stated)
        written, listed = self.history.adapt(messages, tools, variables)
        return self.template.render(written, variables | listed)


@functools.cache
def renderer(name):
    return Renderer(real_template(name))


def chat_templates():
    paths = files.template_path("any").parent.glob("*.jinja")
    return sorted(path.stem for path in paths if not re.search("-tts|-ASR", path.stem))


def assert_nothing_is_refused_or_lost(name):
    render = renderer(name)
    for case, tool in awkward.TOOLS.items():
        prompt = render(history("u"), [PLAIN_TOOL, tool])
        for word in (tool.name, *tool.parameters.get("properties", ()), "A key."):
            assert word in prompt, (name, case)
    for letters in awkward.HISTORIES:
        messages = history(letters)
        # Whether to show what an assistant says beside a call is the template's choice.
        calling = {index + step for index, m in enumerate(messages) if m.calls for step in (-1, 0, 1)}
        texts = [m.text for index, m in enumerate(messages) if m.role != "assistant" or index not in calling]
        for tools in ([], [PLAIN_TOOL]):
            prompt = render(messages, tools, thinking=bool(tools))
            assert all(text in prompt for text in texts), (name, letters)
            assert not tools or "A key." in prompt, (name, letters)
    for effort in ("low", "medium", "high"):
        assert "text-0" in render(history("u"), reasoning_effort=effort), (name, effort)


@pytest.mark.parametrize(
    "name",
    [
        *("Qwen3.5-4B", "openai-gpt-oss-120b", "google-gemma-4-31B-it", MINISTRAL),
        *("NousResearch-Hermes-3-Llama-3.1-8B-tool_use", "google-translategemma-4b-it"),
    ],
)
def test_a_popular_template_takes_awkward_tools_and_histories(name):
    assert_nothing_is_refused_or_lost(name)


@pytest.mark.thorough
def test_every_template_takes_awkward_tools_and_histories():
    names = chat_templates()
    assert len(names) > 70
    for name in names:
        assert_nothing_is_refused_or_lost(name)
    assert {name: keeping for name in names if (keeping := renderer(name).switches.keeping)} == KEEPING


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("{{ 'a' + none + 1 + missing }}", "a1"),
        ("{{ missing.a.b }}{{ missing | tojson }}{{ none | items | list }}", "null[]"),
        ("{% set a = [] %}{% set _ = a.append(1) %}{{ a.pop(0) }}", "1"),
        ("{{ '<a>' + '\"' | safe }}", '<a>"'),
    ],
)
def test_what_llama_cpps_jinja_allows(source, expected):
    assert ChatTemplate(source, "", "").render([], {}) == expected


def test_a_schema_that_a_template_cannot_describe_is_spelled_out_and_spoils_no_other():
    render = renderer("NousResearch-Hermes-3-Llama-3.1-8B-tool_use")
    prompt = render(history("u"), [awkward.TOOLS["nullable type"], PLAIN_TOOL])
    assert 'odd_value(str): Schema: {"type": ["string", "null"]}' in prompt
    assert "key(str): A key." in prompt


def test_mistral_gets_a_reply_between_a_result_and_the_user():
    assert renderer(MINISTRAL)(history("ucru")).endswith("text-2-[/TOOL_RESULTS]OK.</s>[INST]text-3-[/INST]")


@pytest.mark.parametrize("name", [MINISTRAL, "Qwen3.5-4B", "openai-gpt-oss-120b", "google-gemma-4-31B-it"])
def test_thinking_goes_back_to_the_model_in_a_tool_loop(name):
    prompt = renderer(name)(history("uwr"), [PLAIN_TOOL])
    assert prompt.count("thought-1-") == 1
    assert "'thought" not in prompt


def test_an_empty_last_reply_adds_nothing():
    assert renderer("Qwen3.5-4B")(history("ue")) == renderer("Qwen3.5-4B")(history("u"))


def test_a_translation_model_takes_its_languages_from_the_template_variables():
    render = renderer("google-translategemma-4b-it")
    assert "German (de) to French (fr)" in render(history("u"), source_lang_code="de", target_lang_code="fr")


def test_a_template_that_reads_only_typed_parts():
    source = "{% for m in messages %}{% for part in m.content %}{{ part.text }}{% endfor %}{% endfor %}"
    assert Renderer(ChatTemplate(source, "", ""))(history("suau")) == "text-0-text-1-text-2-text-3-"


def test_an_effort_that_a_template_lacks_becomes_the_nearest():
    assert "reasoning_effort:high" in renderer("tencent-Hy3")(history("u"), reasoning_effort="medium")


@pytest.mark.parametrize(("asked", "given"), [("minimal", "low"), ("medium", "medium"), ("high", "xhigh")])
def test_qwen_3_8_gets_one_of_the_three_efforts_that_it_takes(asked, given):
    """The archive lacks its template, which is Qwen3.5's but for this refusal and the thinking it keeps."""
    refusal = "{% set level = reasoning_effort or 'xhigh' %}{% if level not in ['low', 'medium', 'xhigh'] %}"
    source = refusal + "{{ raise_exception('No') }}{% endif %}{{ level }}." + random_models.qwen_template()
    assert Renderer(ChatTemplate(source, "", ""))(history("u"), reasoning_effort=asked).startswith(
        f"{given}."
    )


@pytest.mark.parametrize("name", KEEPING)
def test_earlier_thinking_is_kept_unless_the_request_says_otherwise(name):
    render, ((switch, value),) = renderer(name), KEEPING[name].items()
    assert "thought-1-" in render(history("ukuku"))
    assert "thought-1-" not in render(history("ukuku"), **{switch: not value})
    assert "thought-1-" not in render(history("ukuku"), preserve_reasoning=False)


@pytest.mark.parametrize("thinking", [False, True])
def test_with_qwens_switch_each_prompt_begins_with_the_one_before(thinking):
    render = Renderer(ChatTemplate(random_models.qwen_template(with_switch=True), "", ""))
    messages = history("uwrku" if thinking else "ucrau")
    prompts = [render(messages[:end], [PLAIN_TOOL], thinking) for end in (1, 3, 5)]
    assert prompts[2].startswith(prompts[1])
    assert prompts[1].startswith(prompts[0])


def test_a_template_that_keeps_thinking_by_default_drops_it_on_request():
    """As Qwen3.8's does."""
    source = random_models.qwen_template(with_switch=True).replace(
        "_thinking is true", "_thinking is not false"
    )
    render = Renderer(ChatTemplate(source, "", ""))
    assert "thought-1-" in render(history("ukuku"))
    assert "thought-1-" not in render(history("ukuku"), preserve_reasoning=False)


def test_a_switch_is_found_whatever_its_name():
    source = (
        "{% for m in messages %}{{ m.reasoning_content if old_thoughts_stay }}{{ m.content }}{% endfor %}"
    )
    earlier = [Message("user", "a"), Message("assistant", "b", "hm"), Message("user", "c")]
    assert Renderer(ChatTemplate(source, "", ""))(earlier) == "ahmbc"


def test_llama_3_is_told_todays_date():
    template, before = real_template("meta-llama-Llama-3.3-70B-Instruct"), date.today()
    prompt = template.render([{"role": "user", "content": "Hello"}], {})
    assert any(f"Today Date: {day:%d %b %Y}" in prompt for day in (before, date.today()))
