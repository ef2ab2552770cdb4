"""With 130 tools in a context of 8,192, is the right one listed? The questions are Berkeley's."""

import json
import random
from collections import Counter

import pytest

from appliance.chat.conversation import Message, ToolOptions, ToolSpec
from appliance.engine.llama.model import Model
from appliance.tools.routing.selection import Candidates, select
from appliance.tools.tool import ServerTool
from benchmarks.tool_calls.berkeley import SEED, cases_of
from tests.support import files

TOOLS, CONTEXT = 130, 8192
SMALL_TALK = [
    "Thanks, that is just what I needed.",
    "Can you say that again, but shorter?",
    "Why is that?",
    "OK, go ahead.",
    "I am not sure that I understand. Could you explain it to me in more detail?",
]


def households(half):
    """Each has 130 tools, and the questions for which one of them is right. The halves share no tool."""
    by_name = {}
    for case in (case for kind in ("single", "parallel", "live") for case in cases_of(kind)):
        by_name.setdefault(case.tools[0]["function"]["name"], []).append(case)
    names = sorted(by_name)
    random.Random(SEED).shuffle(names)
    names = names[half::2]
    for start in range(0, len(names), TOOLS):
        own = names[start : start + TOOLS]
        yield [by_name[name] for name in own], [by_name[name][0] for name in names[: TOOLS - len(own)]]


def as_tool(case):
    return ServerTool(spec=ToolSpec(**case.tools[0]["function"]), run=None, source="berkeley")


def measure(half, vocabulary):
    sizes, tally = {}, Counter()

    def count(text):
        return sizes.get(text) or sizes.setdefault(text, len(vocabulary.tokenize(text)))

    def listed(tools, *messages):
        chosen = select(Candidates(tools), messages, ToolOptions(), CONTEXT, count).listed
        assert sum(count(json.dumps(t.spec.as_json(), ensure_ascii=False)) for t in chosen) < CONTEXT / 3
        return {tool.spec.name for tool in chosen}

    for groups, filling in households(half):
        tools = [as_tool(case) for case in (*(group[0] for group in groups), *filling)]
        assert len(tools) == TOOLS
        for at, group in enumerate(groups):
            earlier = [
                Message("user", groups[at - 1][0].messages[-1]["content"]),
                Message("assistant", "Done."),
            ]
            for case in group:  # tools of one name differ a little, so each question gets its own
                own = [*tools[:at], as_tool(case), *tools[at + 1 :]]
                asked, name = [Message(m["role"], m["content"]) for m in case.messages], own[at].spec.name
                first = listed(own, *asked)
                tally.update(questions=1, listed=len(first), first=name in first)
                tally["later"] += name in listed(own, *earlier, asked[-1])
                chat = Message("user", SMALL_TALK[tally["questions"] % len(SMALL_TALK)])
                tally["unchanged"] += first == listed(own, *asked, earlier[1], chat)
    return {name: value / (1 if name == "questions" else tally["questions"]) for name, value in tally.items()}


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_right_tool_is_listed():
    """The ranking was tuned on half 0."""
    model = Model(files.smollm3(), vocabulary_only=True)
    try:
        print(shares := measure(1, model.vocabulary))
    finally:
        model.close()
    assert min(shares["first"], shares["later"]) >= 0.95
    assert shares["unchanged"] >= 0.9
