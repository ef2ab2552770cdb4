"""How well a model calls tools, for `appliance bench --tools`."""

import json
from collections.abc import Iterator
from typing import Any

from appliance.bench.client import Target
from appliance.bench.tool_cases import CASES, TOOLS, Call, Case

MAX_TOKENS = 2048  # some models cannot be kept from thinking


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return sorted(map(_plain, value))
    return value.strip().casefold() if isinstance(value, str) else value


def _options(wanted: Any) -> tuple[Any, ...]:
    return wanted if isinstance(wanted, tuple) else (wanted,)


def _matches(made: Call, wanted: Call) -> bool:
    return made[0] == wanted[0] and all(
        _plain(made[1].get(key)) in map(_plain, _options(wanted[1].get(key))) for key in made[1] | wanted[1]
    )


def is_right(case: Case, text: str, made: list[Call]) -> bool:
    if case.result:
        return not made and case.words in text
    return len(made) == len(case.calls) and all(any(_matches(m, call) for m in made) for call in case.calls)


def _messages(case: Case) -> list[dict[str, Any]]:
    messages: list[dict[str, Any]] = [{"role": "user", "content": case.request}]
    for name, values in case.calls if case.result else ():
        arguments = {key: _options(value)[0] for key, value in values.items()}
        call = {"id": "call_0", "function": {"name": name, "arguments": json.dumps(arguments)}}
        messages.append({"role": "assistant", "tool_calls": [call]})
        messages.append({"role": "tool", "tool_call_id": call["id"], "content": case.result})
    return messages


def _mistake(target: Target, case: Case) -> str:
    """Empty if it made none."""
    reply = target.message(_messages(case), tools=[tool.as_json() for tool in TOOLS], max_tokens=MAX_TOKENS)
    text, calls = reply["content"] or "", [call["function"] for call in reply.get("tool_calls") or ()]
    if is_right(case, text, [(call["name"], json.loads(call["arguments"])) for call in calls]):
        return ""
    called = ", ".join(f"{call['name']} {call['arguments']}" for call in calls)
    did = f"called {called:.200}" if calls else f"said {' '.join(text.split())!r:.100}"
    return f'  To "{case.request}" it {did}'


def report(target: Target) -> Iterator[str]:
    right = 0
    for skill, cases in CASES.items():
        mistakes = [mistake for case in cases if (mistake := _mistake(target, case))]
        right += len(cases) - len(mistakes)
        yield f"{skill}: {len(cases) - len(mistakes)} of {len(cases)}"
        yield from mistakes
    yield f"Right in {right} of {sum(map(len, CASES.values()))}, without thinking and at temperature 0."
