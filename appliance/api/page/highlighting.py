"""Colours code, by classes that the page's style sheet knows."""

import functools
import itertools
import time
from html import escape

from pygments.lexer import Lexer
from pygments.lexers import get_lexer_by_name
from pygments.token import Comment, Keyword, Name, Number, String, _TokenType, is_token_subtype

MAX_CHARACTERS = 20_000
# Only the lexers in wide use: a slow pattern in a rare one would hold the interpreter, and so the engine.
_LANGUAGES = {
    *("bash", "sh", "shell", "powershell", "c", "cpp", "c++", "csharp", "cs", "go", "java", "kotlin", "lua"),
    *("javascript", "js", "typescript", "ts", "python", "py", "rust", "swift", "sql"),
    *("css", "html", "xml", "json", "toml", "yaml"),
}
_KINDS = {
    Comment: "comment",
    Keyword: "keyword",
    String: "literal",
    Number: "literal",
    **dict.fromkeys([Name.Function, Name.Class, Name.Tag, Name.Builtin], "name"),
}
CLASSES = set(_KINDS.values())


@functools.cache
def _lexer(language: str) -> Lexer:
    return get_lexer_by_name(language, stripnl=False, ensurenl=False)


@functools.cache
def _class_of(kind: _TokenType) -> str | None:
    return next((name for family, name in _KINDS.items() if is_token_subtype(kind, family)), None)


def highlighted(code: str, language: str, deadline: float) -> str:
    """HTML. It is plain if the thread's time on the processor passes the deadline."""
    if language not in _LANGUAGES or len(code) > MAX_CHARACTERS:
        return escape(code)
    pieces = []
    for kind, text in _lexer(language).get_tokens(code):
        if time.thread_time() > deadline:
            return escape(code)
        pieces.append((_class_of(kind), text))
    runs = (
        (name, escape("".join(text for _, text in run)))
        for name, run in itertools.groupby(pieces, lambda piece: piece[0])
    )
    return "".join(f'<span class="{name}">{text}</span>' if name else text for name, text in runs)
