"""An HTTP endpoint as a tool. The model supplies values; it can never change where a request goes."""

import json
import re
from dataclasses import replace
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from appliance.chat.conversation import ToolSpec
from appliance.chat.grammar.loosening import tool_document
from appliance.tools.sources.config import PLACEHOLDER, HttpConfig
from appliance.tools.sources.owned import owned_tool
from appliance.tools.tool import ErrorType, Outcome, ServerTool, ToolFailure

MAX_RESPONSE_BYTES = 1 << 20


def http_tool(name: str, config: HttpConfig) -> ServerTool:
    spec = ToolSpec(name, config.description, config.parameters)
    tool_document(replace(spec, strict=True))  # the owner wrote this schema, and can mend it
    return owned_tool(
        name,
        spec,
        lambda arguments, _: _call(config, arguments),
        config,
        config.timeout,
        config.method == "DELETE",
    )


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _url(config: HttpConfig, arguments: dict[str, Any], query: dict[str, Any]) -> str:
    url = PLACEHOLDER.sub(lambda found: quote(_as_text(arguments[found[1]]), safe=""), config.url)
    # Escaping leaves dots alone, and servers read "..", "." or an empty segment as another path.
    for written, filled in zip(
        urlsplit(config.url).path.split("/"), urlsplit(url).path.split("/"), strict=True
    ):
        if filled != written and filled in ("", ".", ".."):
            raise ToolFailure("PARAMETER_INVALID", f"{written} cannot be {filled!r}.")
    if not query:
        return url
    return (
        url
        + ("&" if "?" in url else "?")
        + urlencode({name: _as_text(value) for name, value in query.items()})
    )


def _headers(config: HttpConfig, arguments: dict[str, Any]) -> dict[bytes, bytes]:
    def fill(found: re.Match[str]) -> str:
        if not (text := _as_text(arguments[found[1]])).isprintable():
            raise ToolFailure(
                "PARAMETER_INVALID", f"{found[1]} cannot hold line breaks or control characters."
            )
        return text

    return {
        name.encode(): PLACEHOLDER.sub(fill, value).strip().encode() for name, value in config.headers.items()
    }


async def _call(config: HttpConfig, arguments: dict[str, Any]) -> Outcome:
    import httpx2  # most servers have no HTTP tools

    placed = PLACEHOLDER.findall(" ".join([config.url, *config.headers.values()]))
    declared = config.parameters.get("properties", {})
    # An undeclared argument could override a parameter that the owner fixed in the URL.
    rest = {name: value for name, value in arguments.items() if name in declared and name not in placed}
    has_body = config.method in ("POST", "PUT", "PATCH")
    url, headers = _url(config, arguments, {} if has_body else rest), _headers(config, arguments)
    body = bytearray()
    try:
        async with (
            httpx2.AsyncClient(timeout=None, trust_env=False, follow_redirects=False) as client,
            client.stream(config.method, url, headers=headers, json=rest if has_body else None) as response,
        ):
            async for part in response.aiter_bytes():
                body += part
                if len(body) > MAX_RESPONSE_BYTES:
                    raise ToolFailure("UNKNOWN_ERROR", "The endpoint's answer is over 1 MB.")
    except httpx2.HTTPError as error:  # its text may hold the URL, and so a secret
        raise ToolFailure(
            "UNKNOWN_ERROR", f"The endpoint did not answer ({type(error).__name__}).", retryable=True
        ) from error
    text = body.decode(response.encoding or "utf-8", "replace")
    if response.is_success:
        return Outcome(text)
    kinds: dict[int, ErrorType] = {
        400: "PARAMETER_INVALID",
        422: "PARAMETER_INVALID",
        401: "PERMISSION_REQUIRED",
        403: "PERMISSION_REQUIRED",
    }
    status = response.status_code
    raise ToolFailure(
        kinds.get(status, "UNKNOWN_ERROR"),
        f"The endpoint answered {status}: {text:.500}",
        retryable=status >= 500,
    )
