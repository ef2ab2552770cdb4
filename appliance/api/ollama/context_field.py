"""The `context` of /api/generate: numbers that a client sends back to go on with a conversation.

Ollama's are tokens. Ours hold the turns as compressed text, so they suit any model and can be trimmed.
"""

import zlib
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from appliance.api.shared.translation import MAX_MESSAGES
from appliance.errors import invalid

Turn = tuple[Literal["system", "user", "assistant"], str]

_WIDTH = 3  # bytes in a number, which some clients keep in 32 bits with a sign
_MAX_BYTES = 4 << 20


def as_context(turns: list[Turn]) -> list[int]:
    data = zlib.compress(msgspec.json.encode(turns), 1)
    return [int.from_bytes(data[at : at + _WIDTH], "little") for at in range(0, len(data), _WIDTH)]


def turns_of(context: list[int]) -> list[Turn]:
    if not context:
        return []
    try:
        unpacker = zlib.decompressobj()
        text = unpacker.decompress(b"".join(each.to_bytes(_WIDTH, "little") for each in context), _MAX_BYTES)
        if unpacker.eof:
            return msgspec.json.decode(text, type=Annotated[list[Turn], Meta(max_length=MAX_MESSAGES)])
    except (OverflowError, zlib.error, msgspec.DecodeError, UnicodeError):
        pass
    raise invalid("context", "This is not one that this server returned. Leave it out to begin anew.")
