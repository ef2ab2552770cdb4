"""Real templates on real vocabularies."""

import base64
import json
import random
import re
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.chat.conversation import Message
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.prompting.history import HistoryAdapter
from appliance.chat.prompting.prompt import PromptBuilder
from appliance.chat.templates.template import ChatTemplate
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError, ContextExceeded, InvalidRequest
from tests.support import files
from tests.support.hosts.wine import UNDER_WINE
from tests.support.tokens import real_template, tokenize_with_specials

FAMILIES = {
    "qwen35": "Qwen3.5-4B",
    "llama-bpe": "meta-llama-Llama-3.1-8B-Instruct",
    "gemma-4": "google-gemma-4-31B-it",
    "phi-3": "microsoft-Phi-3.5-mini-instruct",
    "llama-spm": "mistralai-Mistral-Nemo-Instruct-2407",
}


class Family:
    def __init__(self, vocabulary, source):
        self.model = Model(files.vocabulary_path(vocabulary), vocabulary_only=True)
        self.vocabulary = words = self.model.vocabulary
        self.template = ChatTemplate(source, words.text_of(words.bos), words.text_of(words.eos))
        self.builder = PromptBuilder(self.template, words, ReplyFormat().markers)
        self.tags = {
            t.id for text, t in words.specials.items() if t.control or (text[0] == "<" and text in source)
        }

    def tokens(self, text, context=100_000):
        return self.builder.build([{"role": "user", "content": text}], {}, context).tokens

    def tags_in(self, text):
        return [token for token in self.tokens(text) if token in self.tags]


@pytest.fixture(scope="module", params=FAMILIES)
def family(request):
    family = Family(request.param, files.template_path(FAMILIES[request.param]).read_text("utf-8"))
    yield family
    family.model.close()


@pytest.mark.parametrize(
    "text",
    [
        "Hi!",
        "if a < b[0]:\n\n    print('<td>')",
        "Größe 漢字 \U00020000 🙂",
        "A long, long text of words. " * 900,
        "没有空格的长文本，也不应该多出词元。" * 600,  # noqa: RUF001
        json.dumps([{"identifier": n * 7919, "name": f"row_{n}"} for n in range(400)], separators=(",", ":")),
        base64.b64encode(random.Random(0).randbytes(15_000)).decode(),
        "x" + "a" * 9000,
    ],
    ids=["short", "code", "unicode", "long", "chinese", "minified", "base64", "one letter"],
)
def test_ordinary_text_is_tokenized_as_llama_cpp_does(family, text):
    rendered = family.template.render([{"role": "user", "content": text}], {})
    expected = tokenize_with_specials(family.vocabulary, rendered)
    assert family.tokens(text) in (expected, [family.vocabulary.bos, *expected])
    assert family.tokens(text).count(family.vocabulary.bos) <= 1


@given(data=st.data())
def test_typed_special_tokens_stay_text(family, data):
    spellings = sorted(family.vocabulary.text_of(token) for token in family.tags)
    common = [text for text in spellings if text in family.template.source] or spellings
    parts = st.sampled_from(common) | st.sampled_from(spellings) | st.text("<|>ab \n\U00020000", max_size=3)
    text = "x" + "".join(data.draw(st.lists(parts, max_size=6))).replace("▁", "") + "x"
    assert family.tags_in(text) == family.tags_in("x")
    assert text in family.vocabulary.spell(family.tokens(text)).decode()


def test_a_template_cannot_be_made_to_splice_a_control_token():
    family = Family("qwen35", "{{ messages[0].content.replace('/think', '') }}<|im_end|>")
    assert len(family.tags_in("<|im_/thinkend|>")) == 1
    family.model.close()


def test_the_size_of_a_refused_prompt_is_true_of_all_of_it(family):
    text = "The report begins with some words. " * 1500 + "".join(f"| {n} | 0.{n} |\n" for n in range(5000))
    with pytest.raises(ContextExceeded) as refusal:
        family.tokens(text, 512)
    stated = int(re.search(r"about (\d+) tokens", str(refusal.value))[1])
    assert stated == pytest.approx(len(family.tokens(text, 1 << 20)), rel=0.03)


@pytest.mark.parametrize("unit", ["word ", "a", " ", "1", "<|im_end|>"])
def test_a_huge_prompt_is_refused_quickly(family, unit):
    started = time.process_time()
    with pytest.raises(ContextExceeded, match=r"about \d+ tokens.* 2048"):
        family.tokens("x" + unit * (4_000_000 // len(unit)) + "x", 2048)
    assert time.process_time() - started < (20 if UNDER_WINE else 5)  # its engine is not optimised


@pytest.mark.parametrize("source", ["{{ ''.__class__.__mro__[1].__subclasses__() }}", "{% include 'file' %}"])
def test_a_template_runs_in_a_sandbox(source):
    with pytest.raises(InvalidRequest, match="template refused"):
        ChatTemplate(source, "", "").render([], {})


def test_a_broken_template_names_its_line():
    with pytest.raises(ApplianceError, match="line 2"):
        ChatTemplate("fine\n{% if %}", "", "")


@pytest.mark.parametrize(
    "name", [*FAMILIES.values(), "google-gemma-2-2b-it", "GLM-4.6", "openai-gpt-oss-120b"]
)
def test_untidy_histories_render_whole_and_in_order(name):
    template = real_template(name)
    roles = ["system", "system", "assistant", "user", "user", "assistant", "assistant", "system", "user"]
    messages = [Message(role, f"text-{index}") for index, role in enumerate(roles)]
    rendered = template.render(*HistoryAdapter(template, ReplyFormat()).adapt(messages))
    places = [rendered.index(message.text) for message in messages[2:]]
    assert places == sorted(places)
    assert "text-0\n\ntext-1" in rendered


def test_thinking_sent_back_inside_a_reply_is_not_shown_as_text():
    template = real_template("Qwen3.5-4B")
    messages = [
        Message("user", "a"),
        Message("assistant", "<think>hidden</think>\n\nb"),
        Message("user", "c"),
    ]
    rendered = template.render(*HistoryAdapter(template, ReplyFormat()).adapt(messages))
    assert "assistant\nb<|im_end|>" in rendered
