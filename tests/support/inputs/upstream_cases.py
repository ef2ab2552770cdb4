"""Reads the parser cases out of llama.cpp's test-chat.cpp, by following the little C++ that they use.

A case is a chain: `tester.test(reply).tools(…).expect(…).run()`.
"""

import codecs
import itertools
import json
import re
from collections import ChainMap
from dataclasses import dataclass, field

_TOKEN = re.compile(
    r"""\s+ | //[^\n]* | /\*.*?\*/ | ^\#[^\n]*
    | R"(?P<fence>[^(]*)\((?P<raw>.*?)\)(?P=fence)" | "(?P<string>(?:\\.|[^"\\])*)"
    | (?P<word>'(?:\\.|[^'\\])+' | [\w:]*\w | == | .)""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_BRACKETS = {"(": ")", "{": "}", "[": "]"}


class Unreadable(Exception):
    pass


@dataclass
class _Text:
    value: str


@dataclass
class _Group:
    bracket: str
    items: list


@dataclass
class Reply:
    content: str = ""
    reasoning: str = ""
    calls: list = field(default_factory=list)  # each begins with a name and JSON


def _reply(content, reasoning="", name="", arguments="", _id=""):
    return Reply(content, reasoning, [(name, arguments)] if name else [])


_FUNCTIONS = {
    "simple_assist_msg": _reply,
    "message_with_tool_calls": lambda *call: Reply(calls=[call]),
    "message_with_tool_calls_and_reasoning": lambda name, values, why: Reply("", why, [(name, values)]),
    "message_with_reasoning_and_tool_call": lambda why, *call: Reply("", why, [call]),
    "message_with_content_and_tool_call": lambda text, *call: Reply(text, "", [call]),
    "message_with_reasoning_content_and_multiple_tool_calls": lambda why, text, made: Reply(text, why, made),
    "std::string": str,
    "json::parse": json.loads,
    "common_chat_tools_parse_oaicompat": lambda tools: [
        (tool["function"]["name"], "", json.dumps(tool["function"]["parameters"])) for tool in tools
    ],
}


def _tree(source):
    stack = [_Group("", [])]
    for found in _TOKEN.finditer(source):
        items, word = stack[-1].items, found["word"]
        if found["raw"] is not None or found["string"] is not None:
            text = found["raw"] or codecs.escape_decode((found["string"] or "").encode())[0].decode(
                errors="replace"
            )
            earlier = items.pop().value if items and isinstance(items[-1], _Text) else ""
            items.append(_Text(earlier + text))
        elif word in _BRACKETS:
            stack.append(_Group(word, []))
            items.append(stack[-1])
        elif word and word == _BRACKETS.get(stack[-1].bracket):
            stack.pop()
        elif word:
            items.append(word)
    return stack[0].items


def _split(items, separator):
    parts = [[]]
    for item in items:
        parts.append([]) if item == separator else parts[-1].append(item)
    return [part for part in parts if part]


def _evaluate(items, names):
    """What cannot be worked out is returned as an `Unreadable`, since it may never be needed."""
    try:
        return _value(items, names)
    except Unreadable as error:
        return error


def _value(items, names):
    if "?" in items and ":" in items:
        question, colon = items.index("?"), items.index(":")
        return _value(
            items[question + 1 : colon] if _value(items[:question], names) else items[colon + 1 :], names
        )
    for operator, combine in {
        "==": lambda pair: pair[0] == pair[1],
        "+": lambda parts: "".join(map(str, parts)),
    }.items():
        if len(parts := _split(items, operator)) > 1:
            return combine([_value(part, names) for part in parts])
    match items:
        case [_Text(text)]:
            return text
        case [_Group("{", inside)]:
            return [_value(part, names) for part in _split(inside, ",")]
        case ["peg_tester", _Group("(", arguments)]:
            return _value(_split(arguments, ",")[0], names)
        case [str(name), _Group("(", inside)] if name in _FUNCTIONS:
            return _FUNCTIONS[name](*_value([_Group("{", inside)], names))
        case ["json", _Group("(", pairs), ".", "dump", _]:
            return json.dumps(dict(_value(pairs, names)))
        case [str(name)] if name in names and not isinstance(names[name], Unreadable):
            return names[name]
        case [str(word)] if word.isdigit() or word.startswith("COMMON_"):
            return int(word) if word.isdigit() else word
    raise Unreadable


def _statements(items):
    """Each ends at a semicolon, or with a block that is not a value."""
    statement = []
    for item, following in zip(items, [*items[1:], None], strict=False):
        statement += [item] * (item != ";")
        is_block = isinstance(item, _Group) and item.bracket == "{" and following != ";"
        if item == ";" or is_block:
            yield statement
            statement = []


def _cases(items, names):
    for statement in _statements(items):
        match statement:
            case [str(tester), ".", "test", *_]:
                steps = zip(statement[2::3], statement[3::3], strict=True)
                case = {step: _evaluate(argument.items, names) for step, argument in steps if argument.items}
                yield case | {"template": names.get(tester, Unreadable())}
            case ["for", _Group("(", [*_, str(name), ":", _Group("{") as values]), _Group("{", body)]:
                for value in _split(values.items, ","):
                    yield from _cases(body, names.new_child({name: _evaluate(value, names)}))
            case ["static", "void", str(name), _Group("(", parameters), _Group("{", body)]:
                names[name] = ([part[-1] for part in _split(parameters, ",")], body)
            case [*_, "main", _, _Group("{")]:
                yield from _cases(names["test_template_output_peg_parsers"][1], names.new_child())
            case [str(name), _Group("(", arguments)] if isinstance(names.get(name), tuple):
                parameters, body = names[name]
                values = [_evaluate(part, names) for part in _split(arguments, ",")]
                yield from _cases(body, names.new_child(dict(zip(parameters, values, strict=False))))
            case [str(), *_] if "=" in statement:
                at = statement.index("=")
                if isinstance(statement[at - 1], str) and "." not in statement[:at]:
                    names[statement[at - 1]] = _evaluate(statement[at + 1 :], names)
            case [*_, "common_chat_tool", str(name), _Group("{") as value]:
                names[name] = _evaluate([value], names)
            case [*_, _Group("{", body)]:
                yield from _cases(body, names.new_child())


def read_cases(source):
    """Each is a dict from the steps of its chain to their arguments, with the path of its `template`."""
    return list(_cases(_tree(source), ChainMap({"true": True, "false": False})))


def read_grammar_cases(source):
    """From test-grammar-integration.cpp: each grammar, with texts that it allows and that it does not."""
    bodies = [item.items for item in _tree(source) if isinstance(item, _Group) and item.bracket == "{"]
    calls = (b.items for body in bodies for a, b in itertools.pairwise(body) if a == "test_grammar")
    cases = (_evaluate([_Group("{", arguments)], {}) for arguments in calls)
    return [case[1:] for case in cases if not isinstance(case, Unreadable)]
