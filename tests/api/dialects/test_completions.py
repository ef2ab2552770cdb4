from contextlib import closing

import pytest

from appliance.chat.conversation import RawPrompt
from appliance.chat.prompting.prompt import PromptBuilder
from appliance.chat.templates.template import ChatTemplate
from appliance.engine.llama.model import Model
from tests.support import files

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # the SDK says so of the whole route

COUNTING = {"model": "default", "prompt": ["1, 2, 3, 4,", "a, b, c, d,"], "max_tokens": 2, "temperature": 0}


def test_each_prompt_gets_its_choices_streamed_or_not(server):
    whole = server.sdk.completions.create(**COUNTING, n=2, echo=True)
    assert [choice.text for choice in whole.choices] == ["1, 2, 3, 4, 5"] * 2 + ["a, b, c, d, e,"] * 2
    *chunks, last = server.sdk.completions.create(
        **COUNTING, n=2, echo=True, stream=True, stream_options={"include_usage": True}
    )
    for choice in whole.choices:
        assert "".join(c.choices[0].text for c in chunks if c.choices[0].index == choice.index) == choice.text
    assert last.usage.total_tokens == whole.usage.total_tokens == 11 + 8 + 8


def test_logprobs(server):
    logprobs = server.sdk.completions.create(**COUNTING, logprobs=2).choices[1].logprobs
    assert (logprobs.tokens, logprobs.text_offset) == ([" e", ","], [0, 2])
    assert [max(top.values()) for top in logprobs.top_logprobs] == logprobs.token_logprobs


def test_a_raw_prompt_may_hold_control_tokens_and_a_reply_any_tag(qwen):
    qwen.will_say("<think>a</think> b")
    reply = qwen.sdk.completions.create(model="default", prompt="<|im_start|>")
    assert (reply.usage.prompt_tokens, reply.choices[0].text) == (1, "<think>a</think> b")


def test_a_suffix_uses_a_code_models_own_tokens():
    with closing(Model(files.vocabulary_path("starcoder"), vocabulary_only=True)) as model:
        builder = PromptBuilder(ChatTemplate("", "", ""), model.vocabulary, ())
        tokens = builder.raw(RawPrompt("def f(", "):"), 99).tokens
        assert model.vocabulary.spell(tokens) == b"<fim_prefix>def f(<fim_suffix>):<fim_middle>"


@pytest.mark.parametrize(
    "fields",
    [
        {"prompt": [49152]},
        {"prompt": [-1]},
        {"prompt": ""},
        {"prompt": [1, ["a"]]},
        {"suffix": "a"},
        {"best_of": 2},
        {"prompt": "a " * 3000},
    ],
)
def test_refusals(server, fields):
    assert server.http.post("/v1/completions", json={"prompt": "a"} | fields).status_code == 400
