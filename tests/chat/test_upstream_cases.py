"""llama.cpp's own parser cases, as the oracle. Each one that differs is listed in upstream_cases.toml."""

import functools
import json
import re
import tomllib
from collections import Counter
from pathlib import Path, PurePosixPath

import pytest

from appliance.chat.formats.choose import choose_format
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar.loosening import answer_document
from appliance.errors import InvalidRequest
from tests.support import files
from tests.support.inputs.upstream_cases import Reply, Unreadable, read_cases
from tests.support.models.families import arguments_document
from tests.support.speaker import Speaker
from tests.support.tokens import real_template

PASSED, SPACING, FAILED = "passed", "differ in JSON spacing", "failed"
UNUSED = {"messages", "expect_rules", "expect_reconstruction"}


@functools.cache
def family(path):
    template = real_template(PurePosixPath(path).stem)
    return template, Speaker(choose_format(template))


def expectation(case):
    template, speaker = family(case["template"])
    thinks = case.get("enable_thinking", True)
    variables = {name: json.loads(value) for name, value in case.get("chat_template_kwargs", [])}
    variables |= {"enable_thinking": thinks, "thinking": thinks}
    try:
        opened = speaker.format.opens_thinking(
            template.render([{"role": "user", "content": "Hi."}], variables)
        )
    except InvalidRequest:
        return None
    return Expectation(
        {name: arguments_document(json.loads(schema or "{}")) for name, _, schema in case.get("tools", [])},
        "required" if case.get("tool_choice", "").endswith("REQUIRED") else "auto",
        case.get("parallel_tool_calls", False),
        answer_document(json.loads(case["json_schema"])) if "json_schema" in case else None,
        "open" if opened else "allowed" if thinks else "off",
    )


def written(speaker, text, expected, respaced):
    """As much of the text as the engine would let the model write. None if the grammar refuses it."""
    if not (expected.tools or expected.answer):
        return text
    matcher, said = speaker.matcher(expected), b""
    for at, byte in enumerate(data := text.encode()):
        if matcher.complete:
            break
        beside_json = re.search(rb"[][{},:]", said.rstrip()[-1:] + data[at:].lstrip()[:1])
        if matcher.advance(byte):
            said += bytes([byte])
        elif not (respaced and beside_json):
            return None
        elif byte not in b" \n":
            if not (matcher.advance(ord(" ")) and matcher.advance(byte)):
                return None
            said += bytes([ord(" "), byte])
    return said.decode() if matcher.advance(speaker.end) else None


def outcome(case):
    if case.get("is_partial"):
        return "skipped: a call is only ever given whole"
    if "continue_final_message" in case:
        return "skipped: continues a message"
    if any(isinstance(value, Unreadable) for step, value in case.items() if step not in UNUSED):
        return "not read"
    if not case["template"].endswith(".jinja"):
        return "skipped: its template is no real one"
    speaker, text = family(case["template"])[1], case["test"]
    if not (expected := expectation(case)):
        return FAILED
    thinks = expected.thinking == "open" or speaker.format.think_open in text
    if thinks and case.get("reasoning_format", "NONE").endswith("NONE"):
        return "skipped: thinking is to be left in the text"
    reply = case.get("expect", Reply())
    reasoning, content = (
        case.get("expect_reasoning", reply.reasoning),
        case.get("expect_content", reply.content),
    )
    calls = [(name, json.loads(values)) for name, values, *_ in case.get("expect_tool_calls", reply.calls)]
    for result, respaced in ((PASSED, False), (SPACING, True)):
        if (said := written(speaker, text, expected, respaced)) is not None:
            got = speaker.read(said, expected)
            same = json.loads if respaced and expected.answer else str.strip  # upstream strips them too
            if (got[0].strip(), same(got[1]), got[2]) == (reasoning.strip(), same(content), calls):
                return result
    return FAILED


@pytest.mark.thorough
def test_upstreams_cases_pass():
    source = files.upstream("tests/test-chat.cpp").read_text("utf-8")
    cases = read_cases(source)
    assert len(cases) >= source.count(".test(")  # a loop repeats some
    counts, numbers, differing = Counter(), Counter(), {FAILED: {}, SPACING: {}}
    for case in cases:
        result, name = outcome(case), PurePosixPath(case["template"]).stem
        numbers[name] += 1
        if result in differing:
            differing[result].setdefault(name, []).append(numbers[name])
            print(f"{name} {numbers[name]} {result}: {case['test']!r:.200}")
        if result in (PASSED, SPACING, FAILED):
            kind = "generic" if family(case["template"])[1].format.name == "generic" else "native"
            result = f"{kind}: {result}"
        counts[result] += 1
    expected = tomllib.loads(Path(__file__).with_name("upstream_cases.toml").read_text("utf-8"))
    assert differing == {FAILED: expected["failed"], SPACING: expected["spacing"]}
    assert counts == expected["counts"]
