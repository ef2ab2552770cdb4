"""Describes an MCP server without its secrets, which may be in any value, argument or part of an address."""

import itertools
import re
from urllib.parse import urlsplit

from appliance.tools.sources.config import McpConfig

HIDDEN = "…"
_MIN_SECRET = 6
# Flags, and the names of packages and scripts.
_PUBLIC = re.compile(
    r"--?[a-z][a-z-]*|run|@[\w.-]+/[\w.-]+(@[\w.]+)?|[a-z/-]*mcp[a-z/-]*(@[\w.]+)?|[\w/\\-]+\.(py|[cm]?js)"
)
# By its look, since asking a sleeping disk would hold up the server. A long run of letters may be base64.
_PATH = re.compile(r"(?!.*[A-Za-z0-9]{24})(([A-Za-z]:|~|\.\.?)?[\\/][^=+?:]*|\.\.?)")


def public_words(command: list[str]) -> list[str]:
    """Only what is known to be harmless is kept."""
    words = command[:1]
    for before, word in itertools.pairwise(command):
        follows_name = re.search(r"^-.*(key|token|secret|pass|auth)", before, re.IGNORECASE)
        is_public = _PUBLIC.fullmatch(word) or _PATH.fullmatch(word)
        words.append(word if is_public and not follows_name else HIDDEN)
    return words


def public_address(url: str) -> str:
    parts = urlsplit(url)
    is_plain = re.fullmatch(r"(/(api|mcp|sse|v\d))*/?", parts.path) and not parts.query
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path if is_plain else '/' + HIDDEN}"


def described(config: McpConfig) -> str:
    if config.url:
        return " ".join([public_address(config.url), *(f"({name}: {HIDDEN})" for name in config.headers)])
    return " ".join([*(f"{name}={HIDDEN}" for name in config.env), *public_words(config.command)])


def without_secrets(text: str, config: McpConfig) -> str:
    """A program that fails often repeats what it was given."""
    hidden = {*config.command} - {*public_words(config.command)}
    values = [*config.env.values(), *config.headers.values(), *hidden]
    if config.url and public_address(config.url) != config.url:
        parts = urlsplit(config.url)
        values += [parts.path, parts.query, parts.password or ""]
    pieces = {piece for value in values for piece in (value, *re.split(r"[\s=:/@&]", value))}
    for secret in sorted(pieces, key=len, reverse=True):
        if len(secret) >= _MIN_SECRET:
            text = text.replace(secret, HIDDEN)
    return text
