"""Checks a value against a JSON schema, in bounded time and without fetching anything."""

import functools
import json
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from fractions import Fraction
from typing import Any

import llguidance

from appliance.chat.conversation import Schema
from appliance.chat.grammar.keywords import walk
from appliance.chat.grammar.normal_form import NormalForm
from appliance.chat.grammar.patterns import compiled

MAX_SECONDS = 2.0
_deadline: ContextVar[float] = ContextVar("deadline")


def first_violation(schema: Schema, value: Any, *, formats: bool = False) -> str | None:
    """A value that cannot be checked in time does not pass."""
    import jsonschema  # large, and most servers never need it

    try:
        normal, kind = NormalForm(schema).schema, _validator(formats)
        _deadline.set(time.monotonic() + MAX_SECONDS)
        _name_pattern_properties(normal, value)
        error = jsonschema.exceptions.best_match(kind(normal).iter_errors(value))
    except (TimeoutError, RecursionError):
        return "$: It takes too long to check against the schema."
    return error and f"{error.json_path}: {_shortened(error.message)}"


def _shortened(message: str) -> str:
    """The value comes first in it, and the cause last."""
    return message if len(message) <= 300 else f"{message[:140]} … {message[-155:]}"


def _seconds_left() -> float:
    if (left := _deadline.get() - time.monotonic()) <= 0:
        raise TimeoutError
    return left


def _matches(pattern: str, text: str) -> bool:
    return bool(compiled(pattern).search(text, concurrent=True, timeout=_seconds_left()))


def _keys(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _keys(part)


def _name_pattern_properties(root: Schema, value: Any) -> None:
    """Three of jsonschema's keywords would match these with `re`, which cannot be stopped."""
    keys = set(_keys(value))
    for node in list(walk(root)):
        for pattern, part in node.pop("patternProperties", {}).items():
            properties = node.setdefault("properties", {})
            for key in filter(functools.partial(_matches, pattern), keys):
                properties[key] = {"allOf": [properties[key], part]} if key in properties else part


@functools.cache
def _format_matcher(name: str) -> llguidance.LLMatcher:
    grammar = llguidance.LLMatcher.grammar_from_json_schema({"type": "string", "format": name})
    return llguidance.LLMatcher(llguidance.LLTokenizer("byte"), grammar, log_level=0)


def _has_format(name: str, text: str) -> bool:
    """By the grammar's own definition of it."""
    written = list(json.dumps(text).encode())
    return _format_matcher(name).deep_copy().validate_tokens(written) == len(written)


def _is_multiple(factor: float, number: float) -> bool:
    """As they are written: in binary, 0.07 is no multiple of 0.01."""
    return abs(number) != float("inf") and Fraction(str(number)) % Fraction(str(factor)) == 0


@functools.cache
def _validator(formats: bool) -> Any:
    import jsonschema

    def keyword(kind: str, passes: Callable[[Any, Any], bool], complaint: str) -> Any:
        def check(validator: Any, wanted: Any, value: Any, _schema: Schema) -> Iterator[Exception]:
            if validator.is_type(value, kind) and not passes(wanted, value):
                yield jsonschema.ValidationError(f"{value!r} {complaint} {wanted!r}")

        return check

    def timed(check: Callable[..., Any]) -> Any:
        return lambda *given: _seconds_left() and check(*given)

    base = jsonschema.Draft202012Validator
    checks = {
        **base.VALIDATORS,
        "pattern": keyword("string", _matches, "does not match"),
        "multipleOf": keyword("number", _is_multiple, "is not a multiple of"),
        **({"format": keyword("string", _has_format, "is not a")} if formats else {}),
    }
    limited = {name: timed(check) for name, check in checks.items()}
    return jsonschema.validators.extend(base, limited)  # type: ignore[no-untyped-call]
