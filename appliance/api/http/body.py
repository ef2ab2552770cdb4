"""Reads a body into a wire type, within limits that keep one request from stalling the others."""

import asyncio
import functools
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import msgspec
import msgspec.inspect as shapes
import multipart
from litestar.exceptions import InternalServerException

from appliance.api.http.compression import inflated
from appliance.api.http.foreign_fields import PromptBody, refuse_foreign_constraints
from appliance.api.http.routes import UPLOADS, ApiRequest
from appliance.errors import InvalidRequest, TooLarge

T = TypeVar("T")

MAX_DEPTH = 64
MAX_VALUES = 250_000
MAX_FORM_PARTS = 64
SILENCE_SECONDS = 60
_DRAINED_BYTES = 64 << 20
_SMALL_BYTES = 1 << 20
_MEDIA = re.compile(
    r"data:|(?=.{0,999}[A-Z])(?=.{0,999}[a-z0-9+/])[\w+/\r\n-]{1000}|.{0,9999}<audio_data_b64>",
    re.DOTALL | re.ASCII,
)
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]|\xed[\xa0-\xbf]")
# An escaped backslash or a whole pair, and failing those, half of a character.
_LONE_SURROGATE = re.compile(
    rb"(\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w)|\\u[dD][89a-fA-F][\da-fA-F]{2}|\xed[\xa0-\xbf][\x80-\xbf]"
)


async def read_bytes(request: ApiRequest) -> bytes:
    services = request.services
    settings, takes_media = services.settings, request.route_handler.opt.get(UPLOADS)
    setting = (
        "max_upload_mb" if takes_media and settings.max_upload_mb > settings.max_body_mb else "max_body_mb"
    )
    limit = getattr(settings, setting) << 20
    parts, size = [], 0
    refusal: Exception | None = None
    encoding = request.headers.get("content-encoding", "").lower()
    # Some clients put their charset there.
    body = request.stream() if encoding in ("", "identity", "utf-8") else inflated(request.stream(), encoding)
    try:
        async with asyncio.timeout(SILENCE_SECONDS) as deadline:
            async for part in body:
                deadline.reschedule(asyncio.get_running_loop().time() + SILENCE_SECONDS)
                size += len(part)
                if size > limit:
                    refusal = TooLarge(
                        f"The request body is over the limit of {limit >> 20} MB (the setting {setting})."
                    )
                elif size > settings.max_body_mb << 20 and not refusal:
                    refusal = request.app.state.uploads.hold(request.scope, size)
                parts.append(part)
                # Read on for a while: a client that is still sending would see a reset, not the reason.
                if refusal:
                    parts.clear()
                    if size > limit + _DRAINED_BYTES:
                        break
    except (TimeoutError, InternalServerException):  # Litestar's word for a client that has gone
        raise InvalidRequest("The request body stopped arriving.") from None
    if refusal:
        raise refusal
    return await asyncio.to_thread(b"".join, parts) if size > _SMALL_BYTES else b"".join(parts)


async def read_body(request: ApiRequest, shape: type[T]) -> T:
    body, megabytes = await read_bytes(request), request.services.settings.max_body_mb
    if len(body) <= _SMALL_BYTES:
        return decode_body(body, shape)
    return await asyncio.to_thread(decode_body, body, shape, megabytes)


async def read_form(request: ApiRequest, shape: type[T]) -> T:
    """A multipart form, or the same fields as JSON. Files go to fields of the type `bytes`."""
    kind, options = multipart.parse_options_header(request.headers.get("content-type", ""))
    if kind != "multipart/form-data":
        return await read_body(request, shape)
    return await asyncio.to_thread(
        _decode_form, await read_bytes(request), options.get("boundary", ""), shape
    )


def _form_parts(body: bytes, boundary: str) -> Iterator[tuple[str, bytes]]:
    """Only `join` copies a large file without holding the interpreter."""
    parser = multipart.PushMultipartParser(boundary, max_segment_count=MAX_FORM_PARTS)
    events = parser.parse_blocking(io.BytesIO(body).read)
    for segment in events:
        yield segment.name, b"".join(iter(events.__next__, None))


def _decode_form(body: bytes, boundary: str, shape: type[T]) -> T:
    fields = {field.encode_name: field for field in cast(shapes.StructType, _shape_of(shape)).fields}
    values: dict[str, Any] = {}
    try:
        for name, content in _form_parts(body, boundary):
            if not (field := fields.get(name.removesuffix("[]"))):
                continue
            many = isinstance(field.type, shapes.ListType)
            kinds = getattr(field.type, "types", [getattr(field.type, "item_type", field.type)])
            is_file = any(isinstance(kind, shapes.BytesType) for kind in kinds)
            value = content if is_file else content.decode()
            values[field.encode_name] = [*values.get(field.encode_name, ()), value] if many else value
    except (ValueError, LookupError) as error:
        raise InvalidRequest(f"The form cannot be read: {str(error)[:200]}.") from error
    try:
        return msgspec.convert(values, shape, strict=False)
    except msgspec.ValidationError as error:
        raise _invalid_field(str(error)) from error


def decode_body(body: bytes, shape: type[T], max_text_mb: int | None = None) -> T:
    # Decoding holds the interpreter, and millions of tiny values would hold it for seconds.
    pieces = (body[start : start + _SMALL_BYTES] for start in range(0, len(body), _SMALL_BYTES))
    marks = b",", b"[", b"{"  # base64 has none, and looking is ten times as quick as counting
    if sum(piece.count(mark) for piece in pieces for mark in marks if mark in piece) > MAX_VALUES:
        raise TooLarge(f"The request body has over {MAX_VALUES} commas and brackets.")
    too_deep = InvalidRequest(f"The request body is nested more than {MAX_DEPTH} levels deep.")
    try:
        data = _parse(body.removeprefix(b"\xef\xbb\xbf") or b"{}")
    except RecursionError:
        raise too_deep from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        cause = str(error).removeprefix("JSON is malformed: ")
        raise InvalidRequest(f"The request body is not valid JSON: {cause}.") from error
    levels = _levels(data)
    if len(levels) > MAX_DEPTH + 1:
        raise too_deep
    if max_text_mb and len(body) > max_text_mb << 20:
        texts = (value for level in levels for value in level if isinstance(value, str))
        if sum(len(text) for text in texts if not _MEDIA.match(text)) > max_text_mb << 20:
            raise TooLarge(f"The request has over {max_text_mb} MB of text (the setting max_body_mb).")
    # OpenAI's Python SDK merges extra_body into the request; the JavaScript one sends it as it is.
    if isinstance(data, dict) and isinstance(extra := data.get("extra_body"), dict):
        data = extra | {name: value for name, value in data.items() if value is not None}
    described = _shape_of(shape)
    if (
        isinstance(data, dict)
        and isinstance(described, shapes.StructType)
        and issubclass(described.cls, PromptBody)
    ):
        refuse_foreign_constraints(data, _spellings(described))
    try:
        return msgspec.convert(_snake_case(data, described), shape)
    except msgspec.ValidationError as error:
        raise _invalid_field(str(error)) from error


def _parse(body: bytes) -> Any:
    try:
        return msgspec.json.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError):
        if not _SURROGATE.search(body):
            raise
    return msgspec.json.decode(whole_characters(body))


def whole_characters(document: bytes) -> bytes:
    """JSON with U+FFFD for each lone surrogate: JavaScript clients cut text in the middle of an emoji."""
    return _LONE_SURROGATE.sub(lambda found: found[1] or rb"\ufffd", document)


def _levels(data: Any) -> list[list[Any]]:
    """Every key and value, by how many objects and arrays it is in."""
    levels = [[data]]
    while nested := [value for value in levels[-1] if isinstance(value, dict | list)]:
        levels.append(
            [x for value in nested for x in ([*value, *value.values()] if isinstance(value, dict) else value)]
        )
    return levels


def _invalid_field(message: str) -> InvalidRequest:
    problem, _, place = message.partition(" - at `")
    path = place.rpartition("$")[2].rstrip("`").removesuffix("[...]")
    if missing := re.match(r"Object missing required field `(\w+)`", problem):
        path, problem = f"{path}.{missing[1]}", "This field is required"
    param = path.lstrip(".") or None
    return InvalidRequest(f"Invalid {param or 'request body'}: {problem[:200]}.", param=param)


_shape_of: Callable[[Any], shapes.Type] = functools.cache(shapes.type_info)
_SPELLINGS: dict[type, dict[str, shapes.Field]] = {}


def _spellings(shape: shapes.StructType) -> dict[str, shapes.Field]:
    if shape.cls not in _SPELLINGS:
        camel = {re.sub(r"_(\w)", lambda found: found[1].upper(), f.encode_name): f for f in shape.fields}
        _SPELLINGS[shape.cls] = camel | {name: f for f in shape.fields for name in (f.name, f.encode_name)}
    return _SPELLINGS[shape.cls]


def _snake_case(value: Any, shape: shapes.Type) -> Any:
    """Accept camelCase for our fields, null for an omitted one, and 5.0 for 5. Schemas stay as sent."""
    if not isinstance(value, dict | list | float):
        return value
    for option in shape.types if isinstance(shape, shapes.UnionType) else (shape,):
        if isinstance(option, shapes.IntType) and isinstance(value, float) and value.is_integer():
            return int(value) if abs(value) <= 2**53 else value
        if isinstance(option, shapes.Metadata):
            return _snake_case(value, option.type)
        if isinstance(option, shapes.ListType) and isinstance(value, list):
            return [_snake_case(item, option.item_type) for item in value]
        if isinstance(option, shapes.StructType) and isinstance(value, dict):
            fields, renamed = _spellings(option), {}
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
