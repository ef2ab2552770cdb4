"""Runs a model's chat template. Templates come from strangers' files, so they run in a sandbox."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NoReturn

import jinja2
import jinja2.ext
import jinja2.filters
import jinja2.nodes
import jinja2.parser

from appliance.chat.templates import sandbox
from appliance.errors import ApplianceError, InvalidRequest

# For a base model, which has no template of its own.
CHATML = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
RESERVED_VARIABLES = frozenset({"messages", "tools", "add_generation_prompt", "bos_token", "eos_token"})


class _GenerationTag(jinja2.ext.Extension):
    """{% generation %} marks text for training, and means nothing here."""

    tags = {"generation"}  # noqa: RUF012 - the base class declares it so

    def parse(self, parser: jinja2.parser.Parser) -> list[jinja2.nodes.Node]:
        next(parser.stream)
        return parser.parse_statements(("name:endgeneration",), drop_needle=True)


def _raise_exception(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


def _to_json(value: Any, indent: int | None = None, **options: Any) -> str:
    # Jinja's own filter escapes HTML and sorts keys; models are trained on neither.
    options["ensure_ascii"] = False
    return json.dumps(None if isinstance(value, jinja2.Undefined) else value, indent=indent, **options)


def _items(value: Any) -> Iterator[tuple[Any, Any]]:
    return jinja2.filters.do_items({} if value is None else value)


class _Lenient(sandbox.BoundedEnvironment):
    """Takes what llama.cpp's Jinja does, since the templates in GGUF files are tried on that."""

    def is_safe_attribute(self, obj: Any, attr: str, value: Any) -> bool:
        changes_list = isinstance(obj, list) and attr in ("append", "pop")
        return changes_list or super().is_safe_attribute(obj, attr, value)

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        if operator == "+" and isinstance(left, str) != isinstance(right, str):
            left, right = ("" if side is None else sandbox.as_text(side) for side in (left, right))
        return super().call_binop(context, operator, left, right)


def _environment() -> sandbox.BoundedEnvironment:
    environment = _Lenient(
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.ChainableUndefined,
        extensions=[jinja2.ext.loopcontrols, _GenerationTag],
    )
    # Jinja's own `safe` makes a value that escapes HTML in whatever is added to it.
    environment.filters |= {"tojson": _to_json, "from_json": json.loads, "safe": sandbox.as_text}
    environment.filters["items"] = _items
    environment.globals["raise_exception"] = _raise_exception
    environment.globals["strftime_now"] = lambda pattern: datetime.now().strftime(pattern)
    return environment


class ChatTemplate:
    def __init__(self, source: str, bos_token: str, eos_token: str) -> None:
        self.source = source
        self._tokens = {"bos_token": bos_token, "eos_token": eos_token}
        try:
            self._template = _environment().load(source)
        except jinja2.TemplateSyntaxError as error:
            raise ApplianceError(f"The chat template is broken at line {error.lineno}: {error}") from error
        except (RecursionError, SyntaxError, MemoryError) as error:  # from Python's own compiler
            raise ApplianceError("The chat template is nested too deeply.") from error

    def preceded_by(self, source: str) -> "ChatTemplate":
        return ChatTemplate(source + self.source, **self._tokens)

    def render(self, messages: list[dict[str, Any]], variables: dict[str, Any]) -> str:
        """The template may change the lists that it is given."""
        now = datetime.now()
        dates = {"datetime": f"{now:%b %d %Y}", "date_string": f"{now:%d %b %Y}"}  # as llama.cpp sets them
        defaults = {"add_generation_prompt": True, **dates, **self._tokens}
        sandbox.begin()
        try:
            return self._template.render({**defaults, **variables, "messages": messages})
        except Exception as error:  # a template can raise anything that Python can
            cause = " ".join(str(error).split())[:300] or type(error).__name__
            raise InvalidRequest(
                f"The model's chat template refused this conversation: {cause}", param="messages"
            ) from error
