"""JSONSchemaBench, by guidance-ai: schemas that people really wrote, with labelled examples."""

import json
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jsonschema_rs
import numpy as np
import pytest

from appliance.chat.conversation import ToolSpec
from appliance.chat.formats.choose import choose_format
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar.loosening import answer_document, tool_document
from appliance.chat.grammar.validation import first_violation
from appliance.errors import InvalidRequest
from tests.support import files
from tests.support.speaker import Speaker
from tests.support.tokens import real_template

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]


@pytest.fixture(scope="module")
def sample():
    # The copy that was measured lacks this one file, and the sample must not depend on that.
    paths = [
        p for p in files.schema_bench().glob("*.json") if p.stem != "JsonSchemaStore---cloudformation.schema"
    ]
    paths = random.Random(0).sample(sorted(paths, key=lambda path: path.name), 2260)
    return {path.stem: json.loads(path.read_bytes()) for path in paths}


def as_tool(schema, strict):
    """Arguments are an object, so any other schema becomes one parameter."""
    if schema.get("type", "object" if "properties" in schema else None) not in ("object", ["object"]):
        schema = {"properties": {"value": {"$id": "value.json"} | schema}, "required": ["value"]}
    return Expectation({"act": tool_document(ToolSpec("act", "", schema, strict))}, "required")


USES = {
    "tools": lambda schema: as_tool(schema, strict=False),
    "strict tools": lambda schema: as_tool(schema, strict=True),
    "response formats": lambda schema: Expectation(answer=answer_document(schema)),
}
# It has a $ref to another document, so only a tool that is not strict can have it.
REFUSED = ["JsonSchemaStore---swagger-2.0"]
# Their valid examples rely on draft 7's ignoring keywords beside a $ref.
WRONGLY_REFUSED_EXAMPLES = 2 * ["Github_hard---o38538"] + 2 * ["JsonSchemaStore---drupal-libraries"]


@pytest.mark.parametrize("use", USES)
def test_accepted(sample, use):
    """Compiled in Qwen3.5's format, as far as the first token's mask."""
    speaker, expectation = Speaker(choose_format(real_template("Qwen3.5-4B"))), USES[use]
    refused, checked = [], 0
    for name, case in sample.items():
        try:
            expected = expectation(case["schema"])
            speaker.matcher(expected).mask(np.zeros(256, np.float32))
            checked += not (expected.answer or expected.tools["act"]).exact
        except InvalidRequest as error:
            print(name, error)
            refused.append(name)
    print(f"{use}: {len(sample) - len(refused)} of {len(sample)} accepted, {checked} of them loosened")
    assert refused == ([] if use == "tools" else REFUSED)


def test_the_check_agrees_with_the_sets_labels(sample):
    counts, wrong = Counter(), []
    for name, case in sample.items():
        for example in case.get("tests", ()):
            violation = first_violation(case["schema"], example["data"], formats=True)
            # The labels also go by formats that are only comments here.
            if not violation and not example["valid"] and is_valid(case["schema"], example["data"]):
                continue
            counts[example["valid"], not violation] += 1
            if example["valid"] == bool(violation):
                print(name, example["valid"], violation)
                wrong.append(name)
    print(f"By (labelled valid, passed): {dict(counts)}")
    assert counts[False, True] == 0
    assert sorted(wrong) == WRONGLY_REFUSED_EXAMPLES


def is_valid(schema, value):
    """By a validator that shares nothing with ours."""
    return jsonschema_rs.is_valid(schema, value, validate_formats=False, offline=True)


def test_nothing_invalid_is_returned_for_a_schema_that_the_grammar_cannot_hold(sample, server):
    def needs_the_check(schema):
        try:
            return len(json.dumps(schema)) < 4000 and not answer_document(schema).exact
        except InvalidRequest:
            return False

    def outcome(schema):
        response = server.post(
            messages=[{"role": "user", "content": "Write a short example in JSON."}],
            response_format={"type": "json_schema", "json_schema": {"schema": schema}},
            seed=1,
            temperature=0.8,
            max_tokens=150,
        )
        if response.status_code != 200:
            print(response.text)
            return response.json()["error"]["code"]
        choice = response.json()["choices"][0]
        if choice["finish_reason"] != "stop":
            return choice["finish_reason"]
        return "valid" if is_valid(schema, json.loads(choice["message"]["content"])) else "INVALID"

    schemas = [case["schema"] for case in sample.values() if needs_the_check(case["schema"])][:60]
    with ThreadPoolExecutor(4) as threads:
        outcomes = Counter(threads.map(outcome, schemas))
    print(dict(outcomes))
    assert outcomes.keys() - {"length", "invalid_output"} == {"valid"}
