import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.chat.events import Reasoning, Text
from appliance.chat.formats.base import Expectation, ReplyFormat, ReplyParser
from appliance.chat.generate import StopFilter


@pytest.mark.parametrize(
    ("reply", "opened", "reasoning", "text"),
    [
        ("Hello < there <thin\n", False, "", "Hello < there <thin\n"),
        ("\n<think>\nHm, a < b.\n</think>\n\nYes.", False, "Hm, a < b.", "Yes."),
        ("Hm.\n</think>\n\nYes.", True, "Hm.", "Yes."),
        ("Cut off in mid-th", True, "Cut off in mid-th", ""),
        ("One.\n<think>More.</think>\nTwo.", False, "More.", "One.\nTwo."),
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


@given(st.lists(st.text("ab\n", max_size=4)), st.text("ab\n", min_size=1, max_size=4))
def test_a_stop_string_may_span_pieces(pieces, stop):
    stops = StopFilter((stop,))
    passed = "".join(map(stops.feed, pieces)) + stops.feed("", last=True)
    assert passed == "".join(pieces).partition(stop)[0]
    assert stops.stopped == (stop if stop in "".join(pieces) else None)
