"""Reads a JSON body into a wire type, within limits that keep one request from stalling the others."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
import msgspec.inspect as shapes

from appliance.api.gate import ApiRequest
from appliance.api.services import services_of
from appliance.errors import InvalidRequest, TooLarge

T = TypeVar("T")

DEEPEST = 64
MOST_VALUES = 250_000
_DRAINED_BODIES = 8
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]|\xed[\xa0-\xbf]")


async def read_body(request: ApiRequest, shape: type[T]) -> T:
    megabytes = services_of(request.scope).settings.max_body_mb
    parts, size = [], 0
    async for part in request.stream():
        size += len(part)
        if size <= megabytes << 20:
            parts.append(part)
        # Read on for a while: a client that is still sending would see a reset, not the reason.
        elif size > _DRAINED_BODIES * megabytes << 20:
            break
    if size > megabytes << 20:
        raise TooLarge(f"The request body is over the limit of {megabytes} MB (the setting max_body_mb).")
    return decode_body(b"".join(parts), shape)


def decode_body(body: bytes, shape: type[T]) -> T:
    # Decoding holds the interpreter, and millions of tiny values would hold it for seconds.
    if sum(map(body.count, (b",", b"[", b"{"))) > MOST_VALUES:
        raise TooLarge(f"The request body has over {MOST_VALUES} commas and brackets.")
    too_deep = InvalidRequest(f"The request body is nested more than {DEEPEST} levels deep.")
    try:
        data = msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf") or b"{}")
    except RecursionError:
        raise too_deep from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InvalidRequest(f"The request body is not valid JSON: {_syntax_cause(body, error)}.") from error
    if _depth(data) > DEEPEST:
        raise too_deep
    try:
        return msgspec.convert(_snake_case(data, _shape_of(shape)), shape)
    except msgspec.ValidationError as error:
        raise _invalid_field(str(error)) from error


def _syntax_cause(body: bytes, error: Exception) -> str:
    unpaired = re.sub(rb"\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]", b"", body) if b"\\u" in body else body
    if _SURROGATE.search(unpaired):
        return "it holds a lone surrogate, which is half of a character"
    return str(error).removeprefix("JSON is malformed: ")


def _depth(data: Any) -> int:
    level, depth = [data], 0
    while level := [value for value in level if isinstance(value, dict | list)]:
        level = [child for value in level for child in (value.values() if isinstance(value, dict) else value)]
        depth += 1
    return depth


def _invalid_field(message: str) -> InvalidRequest:
    problem, _, place = message.partition(" - at `")
    path = place.rpartition("$")[2].rstrip("`").removesuffix("[...]")
    if missing := re.match(r"Object missing required field `(\w+)`", problem):
        path, problem = f"{path}.{missing[1]}", "This field is required"
    param = path.lstrip(".") or None
    return InvalidRequest(f"Invalid {param or 'request body'}: {problem[:200]}.", param=param)


_shape_of: Callable[[Any], shapes.Type] = functools.cache(shapes.type_info)


@functools.cache
def _spellings(struct: type[msgspec.Struct]) -> dict[str, shapes.Field]:
    shape = shapes.type_info(struct)
    assert isinstance(shape, shapes.StructType)
    camel = {re.sub(r"_(\w)", lambda found: found[1].upper(), f.encode_name): f for f in shape.fields}
    return camel | {field.encode_name: field for field in shape.fields}


def _snake_case(value: Any, shape: shapes.Type) -> Any:
    """Accept camelCase for our own fields, and null for an omitted one. Schemas and the like stay as sent."""
    if not isinstance(value, dict | list):
        return value
    for option in shape.types if isinstance(shape, shapes.UnionType) else (shape,):
        if isinstance(option, shapes.Metadata):
            return _snake_case(value, option.type)
        if isinstance(option, shapes.ListType) and isinstance(value, list):
            return [_snake_case(item, option.item_type) for item in value]
        if isinstance(option, shapes.StructType) and isinstance(value, dict):
            fields, renamed = _spellings(option.cls), {}
            for key, item in value.items():
                field = fields.get(key)
                if (
                    field
                    and item is not None
                    and (key == field.encode_name or field.encode_name not in renamed)
                ):
                    renamed[field.encode_name] = _snake_case(item, field.type)
            return renamed
    return value
