"""Bounds a template's time and memory. Jinja's sandbox keeps it from Python, but lets it run for ever."""

import functools
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment
from jinja2.visitor import NodeTransformer

MAX_SECONDS = 3.0  # of its own thread's time
MAX_CHARACTERS = 1 << 28  # made along the way, in all
MAX_SOURCE_CHARACTERS = 200_000
_MAX_NUMBER = 1 << 64
_PADDING = {"center", "ljust", "rjust", "zfill", "expandtabs", "indent", "wordwrap", "round", "to_bytes"}
_MULTIPLYING = _PADDING | {"tojson", "join", "replace", "batch", "slice"}
_WIDE_FORMAT = re.compile(r"[%:][^%{}\d]{0,4}\d{5}|%[^a-z%]{0,9}\*|:[^{}]{0,9}\{")

_budget = threading.local()


def begin() -> None:
    _budget.deadline, _budget.room, _budget.ticks = time.thread_time() + MAX_SECONDS, MAX_CHARACTERS, 0


def _spend(size: int) -> None:
    _budget.room -= size
    _budget.ticks += 1 + size // 1024
    if _budget.room < 0:
        raise jinja2.TemplateError("it makes too much text")
    if _budget.ticks > 64:
        _budget.ticks = 0
        if time.thread_time() > _budget.deadline:
            raise jinja2.TemplateError(f"it took over {MAX_SECONDS:.0f} seconds")


def _size(value: Any) -> int:
    return len(value) if isinstance(value, Sized) else abs(value) if isinstance(value, int) else 0


def _weight(value: Any) -> int:
    """The size that a list or a mapping has once it is written out. Walking it takes from the budget too."""
    _spend(0)
    if isinstance(value, list | tuple | dict):
        return 1 + sum(map(_weight, [*value, *value.values()] if isinstance(value, dict) else value))
    return len(value) if isinstance(value, str) else 1


def _counted(value: Any) -> Any:
    _spend(_weight(value))
    return value


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else str(_counted(value))


def _paced(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        _spend(0)
        yield item


def _require_modest(name: str, subject: Any, arguments: Iterable[Any]) -> None:
    """Refuse what would take all memory in one go, before it can be counted."""
    if name in ("format", "format_map") and _WIDE_FORMAT.search(str(subject)):
        raise jinja2.TemplateError("it formats a value too wide")
    if name in _MULTIPLYING:
        sizes = [*map(_size, arguments)]
        uses = (
            subject.count(next(iter(arguments)))
            if name == "replace" and isinstance(subject, str) and sizes
            else _size(subject)
        )
        if (uses + 1) * max(sizes, default=0) > _budget.room:
            raise jinja2.TemplateError("it makes too much text")


def _bounded(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    skipped = int(hasattr(function, "jinja_pass_arg"))  # Jinja passes some filters its context first

    @functools.wraps(function)
    def bounded(*arguments: Any, **options: Any) -> Any:
        subject, *rest = arguments[skipped:]
        _require_modest(name, subject, [*rest, *options.values()])
        if name in ("string", "tojson", "join", "sum", "pprint"):
            _counted(subject)
        result = function(*arguments, **options)
        _spend(len(result) if isinstance(result, str | list) else 0)
        return result

    return bounded


class _Instrument(NodeTransformer):
    def _through(self, name: str, node: nodes.Node) -> nodes.Filter:
        return nodes.Filter(node, name, [], [], None, None, lineno=node.lineno)

    def visit_For(self, node: nodes.For) -> nodes.Node:
        node.iter = self._through("_paced", node.iter)
        return self.generic_visit(node)

    def visit_Concat(self, node: nodes.Concat) -> nodes.Node:
        node.nodes = [self._through("_counted", part) for part in node.nodes]
        return self.generic_visit(node)

    def visit_Output(self, node: nodes.Output) -> nodes.Node:
        node.nodes = [self._through("_counted", part) for part in node.nodes]
        return self.generic_visit(node)


class BoundedEnvironment(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset({"+", "*", "**", "%"})

    def load(self, source: str) -> jinja2.Template:
        """Call it once, after adding filters."""
        if len(source) > MAX_SOURCE_CHARACTERS:
            raise jinja2.TemplateSyntaxError(f"it has over {MAX_SOURCE_CHARACTERS:,} characters", 1)
        self.globals.pop("lipsum")
        self.filters = {name: _bounded(name, function) for name, function in self.filters.items()}
        # Taking the context keeps Jinja from running these while it compiles.
        self.filters |= {
            f.__name__: jinja2.pass_context(lambda _, value, f=f: f(value)) for f in (_paced, _counted)
        }
        begin()
        return self.from_string(_Instrument().visit(self.parse(source)).set_environment(self))

    def call(self, context: Any, function: Any, /, *arguments: Any, **options: Any) -> Any:
        method = getattr(function, "__wrapped__", function)  # the sandbox wraps str.format
        _require_modest(getattr(method, "__name__", ""), getattr(method, "__self__", ""), arguments)
        result = super().call(context, function, *arguments, **options)
        _spend(len(result) if isinstance(result, str) else 0)
        return result

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        if isinstance(left, int | float) and isinstance(right, int | float):
            if max(abs(left), abs(right)) > _MAX_NUMBER or (operator == "**" and right > 64):
                raise jinja2.TemplateError("it makes too large a number")
        elif operator == "%":
            _require_modest("format", left, [_counted(right)])
        elif operator == "*":
            _spend(_size(left) * _size(right))
        elif _size(left) + _size(right) > _budget.room:
            raise jinja2.TemplateError("it makes too much text")
        else:  # templates build a prompt by appending to it, so only what is added counts
            _spend(min(_size(left), _size(right)))
        return super().call_binop(context, operator, left, right)
