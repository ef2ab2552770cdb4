"""Prepares RTF: its symbols, raised text, form fields and deletions become what anydoc reads."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from appliance.media.input.contents import require_length
from appliance.media.input.documents.office.parts.package import TRACKED
from appliance.media.input.documents.typography import (
    HIDDEN_TEXT,
    check_box,
    is_symbol_font,
    styled,
    symbol_field,
)

_TOKEN = re.compile(r"(?s)\\([a-zA-Z]+)(-?\d{1,10})? ?|\\'([0-9a-fA-F]{2})|\\(.)|[{}]|[\r\n]+|[^\\{}\r\n]+")
_FONT = re.compile(r"\\f(\d{1,9})(?:\\[a-z]+-?\d* ?| |\{[^{}]*\})*+([^;{}\\]+)")
_CHARSET = re.compile(r"\\f(\d{1,9})[^;]{0,99}?\\fcharset(\d{1,3})")
_CODE_PAGES = {0: 1252, 128: 932, 129: 949, 134: 936, 136: 950, 161: 1253, 162: 1254, 163: 1258, 177: 1255}
_CODE_PAGES |= {178: 1256, 186: 1257, 204: 1251, 222: 874, 238: 1250}
_SIGNS = {"_": "-", "~": " ", "\\": "\\", "{": "{", "}": "}"}
_NAMED = {"endash": "\u2013", "emdash": "\u2014", "bullet": "•", "lquote": "\u2018", "rquote": "\u2019"}
_NAMED |= {"ldblquote": "“", "rdblquote": "”"}
# Groups whose text is no part of the body.
_DATA = {
    "fonttbl",
    "stylesheet",
    "colortbl",
    "info",
    "pict",
    "objdata",
    "listtable",
    "listtext",
    "pntext",
    "sp",
}
_DATA |= {"fldinst", "bkmkstart", "bkmkend", "moMath"}
_MAX_FIELD_TOKENS = 1000
_UNSET = 25  # as a form field's result


@dataclass(frozen=True)
class _State:
    font: int = -1
    shift: int = 0
    is_deleted: bool = False
    is_hidden: bool = False
    is_data: bool = False


def _font_table(source: str) -> str:
    return re.split(r"\\colortbl|\\stylesheet|\\pard", source.partition("\\fonttbl")[2], maxsplit=1)[0]


def _decoder(page: str) -> codecs.IncrementalDecoder:
    with contextlib.suppress(LookupError):
        return codecs.getincrementaldecoder(f"cp{page}")("replace")
    return _decoder("1252")


def _tokens(source: str) -> Iterator[tuple[str, str, int, str]]:
    """Each as it is written, with its control word and number, or else the text that it stands for."""
    usual = _decoder(found[1] if (found := re.search(r"\\ansicpg(\d+)", source[:1000])) else "1252")
    charsets = ((int(font), int(charset)) for font, charset in _CHARSET.findall(_font_table(source)))
    fonts = {
        font: _decoder(str(_CODE_PAGES[charset])) for font, charset in charsets if charset in _CODE_PAGES
    }
    decoders, at, spare, skipped = [usual], 0, 1, 0  # one for each open group
    while found := _TOKEN.match(source, at):
        (word, digits, code, sign), raw, at = found.groups(""), found[0], found.end()
        number, text = int(digits or 1), ""
        if word == "bin":
            raw, at = raw + source[at : at + max(number, 0)], at + max(number, 0)
        elif raw == "{":
            decoders.append(decoders[-1])
        elif raw == "}":
            del decoders[max(len(decoders) - 1, 1) :]
        elif word in ("f", "plain"):
            decoders[-1] = fonts.get(number, usual) if word == "f" else usual
        elif word == "uc":
            spare = number
        elif word == "u":
            text = chr(number & 0xFFFF)
        elif word or sign:
            text = _NAMED.get(word) or _SIGNS.get(sign, "")
        elif raw[0] not in "\r\n":
            data = bytes.fromhex(code) if code else raw.encode("latin-1")
            text, skipped = decoders[-1].decode(data[skipped:]), max(skipped - len(data), 0)
            yield raw, "text", data[0] if code else -1, text
            continue
        skipped = spare if word == "u" else skipped if raw[0] in "\r\n" else 0
        yield raw, "text" if text else word or sign, -1 if text else number, text


def _escaped(text: str) -> str:
    data = text.encode("utf-16-le", "surrogatepass")
    return "{\\uc0" + "".join(f"\\u{unit} " for unit in memoryview(data).cast("h")) + "}"


def _field(source: str) -> str:
    """The value of a symbol, a check box or a list, which Word does not save as the field's result."""
    if "SYMBOL" in source:
        code, result = ("".join(t for *_, t in _tokens(part)) for part in source.partition("\\fldrslt")[::2])
        return "" if result.strip() else symbol_field(code)
    numbers = {name: int(value) for name, value in re.findall(r"\\ff(type|res|defres)(\d{1,3})", source)}
    chosen = numbers.get("res", _UNSET)
    chosen = numbers.get("defres", 0) if chosen == _UNSET else chosen
    if numbers.get("type") == 1:
        return check_box(chosen == 1)
    if "FORMCHECKBOX" in source:  # as LibreOffice writes one
        return "[a check box, whose state was not saved]"
    entries = dict(enumerate(re.findall(r"\\ffl ([^{}]*)", source)))
    return "".join(text for *_, text in _tokens(entries.get(chosen, ""))) if numbers.get("type") == 2 else ""


def prepare(data: bytes) -> tuple[bytes, list[str]]:
    """With warnings."""
    source = data.decode("latin-1")
    named = ((int(number), name.strip()) for number, name in _FONT.findall(_font_table(source)))
    fonts = {number: name for number, name in named if is_symbol_font(name)}
    output: list[str] = []
    warnings: dict[str, None] = {}
    state, stack, special, length = _State(), list[_State](), "", 0
    fields: list[tuple[int, int]] = []  # the depth and start of each that is open
    for raw, word, number, text in _tokens(source):
        is_special = state.font in fonts or state.shift or state.is_deleted or state.is_hidden
        if word == "text" and not state.is_data:
            require_length((length := length + len(text)) // 2)  # some is of groups that anydoc skips
            if state.is_deleted or state.is_hidden:
                warnings[TRACKED if state.is_deleted else HIDDEN_TEXT] = None
            elif is_special:
                special += chr(number) if text and number > 0 and state.font in fonts else text
            if is_special:
                continue
        elif special and raw[0] not in "\r\n":
            output.append(_escaped(styled(special, fonts.get(state.font, ""), state.shift)))
            special = ""
        output.append(raw)
        if raw == "{":
            stack.append(state)
        elif raw == "}" and stack:
            if fields and fields[-1][0] == len(stack):
                start = fields.pop()[1]
                if value := _field("".join(output[start : start + _MAX_FIELD_TOKENS])):
                    output.append(_escaped(value))
                    fields.clear()  # those around it are no form fields
            state = stack.pop()
        elif word == "field":
            fields.append((len(stack), len(output)))
        elif word in ("object", "annotation", "header", "footer", "headerr", "footerr"):
            warnings["Its page headers and footers, comments and embedded objects were left out."] = None
        else:
            state = _changed(state, word, number)
    return "".join(output).encode("latin-1"), [*warnings]


def _changed(state: _State, word: str, number: int) -> _State:
    match word:
        case "f":
            return replace(state, font=number)
        case "super" | "sub" | "nosupersub":
            return replace(state, shift={"super": 1, "sub": -1}.get(word, 0) * bool(number))
        case "deleted":
            return replace(state, is_deleted=bool(number))
        case "v":
            return replace(state, is_hidden=bool(number))
        case "plain":
            return _State(is_data=state.is_data)
    return replace(state, is_data=True) if word in _DATA else state


def wrapped_page(data: bytes) -> str | None:
    """The HTML that Outlook wraps in RTF to store a mail ([MS-OXRTFEX]), if this is such."""
    if b"\\fromhtml" not in data[:1000]:
        return None
    page: list[str] = []
    is_rtf = is_other = False
    stack: list[tuple[bool, bool]] = []
    for raw, word, number, text in _tokens(data.decode("latin-1")):
        if raw == "{":
            stack.append((is_rtf, is_other))
        elif raw == "}" and stack:
            is_rtf, is_other = stack.pop()
        elif word == "htmlrtf":
            is_rtf = bool(number)
        elif word == "htmltag":
            is_rtf = is_other = False
        elif word == "*" or word in _DATA:
            is_other = True
        elif not (is_rtf or is_other):
            page.append({"par": "\n", "line": "\n", "tab": "\t"}.get(word, text))
    return "".join(page).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
