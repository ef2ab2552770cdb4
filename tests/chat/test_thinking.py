import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.chat.events import Reasoning, Text
from appliance.chat.formats.choose import choose_format
from appliance.chat.formats.reply_format import Expectation, ReplyFormat, ReplyParser
from appliance.chat.reply.generate import StopFilter
from appliance.chat.templates.probe import render
from appliance.chat.templates.template import ChatTemplate
from tests.support import files
from tests.support.speaker import Speaker
from tests.support.tokens import real_template


@pytest.mark.parametrize(
    ("reply", "opened", "reasoning", "text"),
    [
        ("Hello < there <thin\n", False, "", "Hello < there <thin\n"),
        ("\n<think>\nHm, a < b.\n</think>\n\nYes.", False, "Hm, a < b.", "Yes."),
        ("Hm.\n</think>\n\nYes.", True, "Hm.", "Yes."),
        ("Cut off in mid-th", True, "Cut off in mid-th", ""),
        ("</think>One.\n<think>More.</think>\nTwo.", True, "More.", "One.\nTwo."),
        ("Begin with\n<think>\nand go on.", False, "", "Begin with\n<think>\nand go on."),
        ("</think>So:\n  ```\n<think>\n```\n<think>Hm.", True, "Hm.", "So:\n  ```\n<think>\n```\n"),
        ("It ends at `</think>`, I recall.\n</think>Yes.", True, "It ends at `</think>`, I recall.", "Yes."),
        ("</think>\n\nYes.", False, "", "Yes."),
        ("Qwen writes `<think>` first.", False, "", "Qwen writes `<think>` first."),
        ("  ", False, "", "  "),
    ],
)
def test_thinking_is_separated_wherever_the_text_is_cut(reply, opened, reasoning, text):
    for pieces in [list(reply), *([reply[:cut], reply[cut:]] for cut in range(len(reply)))]:
        parser = ReplyParser(ReplyFormat(), Expectation(thinking="open" if opened else "off"))
        events = [event for piece in pieces for event in parser.feed(piece)] + parser.feed("", last=True)
        assert "".join(event.text for event in events if isinstance(event, Reasoning)) == reasoning
        assert "".join(event.text for event in events if isinstance(event, Text)) == text


def rendered(template, *replies, **variables):
    messages = [{"role": "user", "content": "QUESTION"}, *replies]
    variables |= {"enable_thinking": True, "thinking": True, "add_generation_prompt": not replies}
    return render(template, messages, **variables)


def thinking_reply(template, reply_format):
    """A reply that thinks, and whether the prompt has opened it. None if the template shows no thinking."""
    fields = dict.fromkeys(("reasoning_content", "reasoning", "thinking"), "THOUGHT")
    prompt = rendered(template)
    turn = rendered(template, {"role": "assistant", "content": "ANSWER", **fields})
    opened = reply_format.opens_thinking(prompt)
    if "THOUGHT" in turn and "ANSWER" in turn:
        start = turn.index("THOUGHT") if opened else turn.rindex(reply_format.think_open)
        return turn[start : turn.index("ANSWER")] + "ANSWER", opened
    # It writes none back, so its text has to name the tags.
    if not re.search(r"(?i)[<\[][^\s<>]*(/think|end_think|inner_suffix|channel)", template.source):
        return None
    assert reply_format.think_close in template.source
    return f"{'' if opened else reply_format.think_open}\nTHOUGHT\n{reply_format.think_close}ANSWER", opened


@pytest.mark.thorough
def test_no_templates_thinking_reaches_the_text():
    thinkers = 0
    for path in sorted(files.template_path("any").parent.glob("*.jinja")):
        template = real_template(path.stem)
        speaker = Speaker(choose_format(template))
        if found := thinking_reply(template, speaker.format):
            thinkers += 1
            expected = Expectation(thinking="open" if found[1] else "allowed")
            assert speaker.read(found[0], expected) == ("THOUGHT", "ANSWER", []), path.stem
        for effort in ("low", "medium", "high"):
            prompt = rendered(template, reasoning_effort=effort)
            if opened := re.search(r"<([^\s<>/]*think[^\s<>]*)>\s*$", prompt):
                assert speaker.format.opens_thinking(prompt), path.stem
                closing = (
                    f"</{opened[1]}>"
                    if f"</{opened[1]}>" in speaker.format.markers
                    else speaker.format.think_close
                )
                assert speaker.read(f"A{closing}B", Expectation(thinking="open")) == ("A", "B", []), path.stem
    assert thinkers >= 52


@pytest.mark.parametrize(
    ("message", "reply"),
    [
        ("{{ m.content.split('</thought>')[-1] }}", "<thought>Hm.</thought>Yes."),
        (
            "{% if m.reasoning %}[PLAN]{{ m.reasoning }}[DONE]{% endif %}{{ m.content }}",
            "[PLAN]Hm.[DONE]Yes.",
        ),
        (
            "{% if m.thinking %}<|a|>idea<|b|>{{ m.thinking }}<|c|>{% endif %}"
            "<|a|>say<|b|>{{ m.content }}<|c|>.<|e|>",
            "<|a|>idea<|b|>Hm.<|c|><|a|>say<|b|>Yes.<|c|>.",
        ),
    ],
)
def test_an_unknown_familys_tags_come_from_its_template(message, reply):
    source = "{% for m in messages %}<{{ m.role }}>" + message + "{% endfor %}"
    template = ChatTemplate(source + "{% if add_generation_prompt %}<assistant>{% endif %}", "", "")
    assert Speaker(choose_format(template)).read(reply, Expectation()) == ("Hm.", "Yes.", [])


def test_a_family_takes_its_templates_tags_where_that_lacks_its_own():
    source = files.template_path("Mistral-Small-3.2-24B-Instruct-2506").read_text("utf-8")
    chosen = choose_format(ChatTemplate("Begin with <think>a draft</think>." + source, "", ""))
    assert chosen.name == "mistral-ids"
    assert Speaker(chosen).read("<think>Hm.</think>Yes.", Expectation()) == ("Hm.", "Yes.", [])


@given(st.lists(st.text("ab\n", max_size=4)), st.text("ab\n", min_size=1, max_size=4))
def test_a_stop_string_may_span_pieces(pieces, stop):
    stops = StopFilter((stop,))
    passed = "".join(map(stops.feed, pieces)) + stops.feed("", last=True)
    assert passed == "".join(pieces).partition(stop)[0]
    assert stops.stopped == (stop if stop in "".join(pieces) else None)
