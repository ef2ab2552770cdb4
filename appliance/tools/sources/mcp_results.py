"""Turns what an MCP tool returned into text and media. What cannot be read is named."""

import asyncio
import contextlib
import json
from typing import Any

from mcp import types

from appliance.chat.conversation import Attachment
from appliance.errors import ApplianceError, InvalidRequest
from appliance.media.assets import Asset
from appliance.media.input import signatures
from appliance.media.input.contents import listed
from appliance.media.input.transcription.transcript import Dictation
from appliance.tools.result_pictures import MAX_PICTURES
from appliance.tools.tool import Outcome, ToolFailure
from appliance.tools.tool_context import ToolContext

MAX_FILES = 16  # of one result, since each may take a minute to read
_MAX_LABEL = 200


async def read_result(result: types.CallToolResult, context: ToolContext) -> Outcome:
    reading = _Reading(context, keeps_media=not result.is_error)
    texts = [await reading.block(block) for block in result.content]
    text = "\n".join(filter(None, [*texts, _further_data(result)]))
    if result.is_error:
        raise ToolFailure("UNKNOWN_ERROR", text or "The tool failed, and gave no reason.")
    if not (text or reading.assets):
        text = "The tool succeeded, and returned nothing."
    details = {"warnings": reading.warnings} if reading.warnings else {}
    return Outcome(text, details, reading.assets, is_for_model=True)


class _Reading:
    def __init__(self, context: ToolContext, keeps_media: bool) -> None:
        self.assets: list[Asset] = []
        self.warnings: list[str] = []
        self._context, self._keeps_media = context, keeps_media
        self._files = 0

    def _warn(self, warning: str) -> str:
        self.warnings.append(warning)
        return f"[{warning}]"

    async def block(self, block: types.ContentBlock) -> str:
        if isinstance(block, types.TextContent):
            return block.text
        if isinstance(block, types.ResourceLink):  # never followed: the model may ask a tool for it
            facts = [block.title or block.name, block.mime_type, f"{block.size} bytes" if block.size else ""]
            about = "; ".join(filter(None, [*facts, block.description]))
            return f"[A link, without its content: {block.uri} ({about})]"
        if not isinstance(block, types.EmbeddedResource):
            return await self._file(f"The {block.type}", block.data, is_media="svg" not in block.mime_type)
        name = block.resource.uri[:_MAX_LABEL]
        if isinstance(block.resource, types.TextResourceContents):
            return _framed(name, block.resource.text)
        return await self._file(name, block.resource.blob)

    async def _file(self, name: str, encoded: str, is_media: bool = False) -> str:
        """By its content, since the stated type is often missing or wrong."""
        self._files += 1
        try:
            if self._files > MAX_FILES:
                raise InvalidRequest(f"A result may hold {MAX_FILES} files.")
            if not encoded:
                return f"[{name} is empty.]"
            # As a data URI, so that nothing that a server sends is taken for an address to fetch.
            data = await self._context.reader.load(Attachment("file", f"data:;base64,{encoded}", name))
            if await asyncio.to_thread(signatures.picture_type, data):
                await self._keep(name, data)
                return ""
            if b"\0" in data and await asyncio.to_thread(signatures.may_be_recording, data):
                return await self._recording(name, data)
            if is_media:
                raise InvalidRequest("It is damaged, or in a format that cannot be read.")
            return await self._document(name, data)
        except ApplianceError as error:
            return self._warn(f"{name} was left out. {str(error).removeprefix(f'Invalid {name}: ')}")

    async def _keep(self, name: str, data: bytes) -> Asset:
        if not self._keeps_media:
            raise InvalidRequest("Only the text of a failure is passed on.")
        if len(self.assets) == MAX_PICTURES:
            raise InvalidRequest(f"A result may hold {MAX_PICTURES} pictures and recordings.")
        self.assets.append(await self._context.media.take(data, name))
        return self.assets[-1]

    async def _recording(self, name: str, data: bytes) -> str:
        asset, context = await self._keep(name, data), self._context
        unseen = [self._warn(f"{name}: the model is not shown its frames.")] if asset.kind == "video" else []
        if asset.kind == "video" and not asset.about.get("has_audio"):
            return unseen[0]
        if not (transcriber := await asyncio.to_thread(context.choice.transcriber)):
            unheard = self._warn(f"{name} can be played, but no model here can transcribe it.")
            return "\n".join([*unseen, unheard])
        heard = await context.reader.transcriber.transcribe(transcriber, data, Dictation())
        return "\n".join([*unseen, f"[{name}, transcribed]", heard.timed(), "[End of the audio]"])

    async def _document(self, name: str, data: bytes) -> str:
        from appliance.media.input.documents.any_document import read_document

        contents = await self._context.reader.decode(read_document, data, 0)
        unseen = [f"Left out: {listed(contents.pictures)}."] if contents.pictures else []
        text = "".join(part if isinstance(part, str) else "[Picture left out]" for part in contents.parts)
        notes = [self._warn(f"{name}: {warning}") for warning in (*contents.warnings, *unseen)]
        return "\n".join([_framed(name, text.encode(errors="replace").decode()), *notes])


def _framed(name: str, text: str) -> str:
    return f"[File {name}]\n{text}\n[End of the file]"


def _further_data(result: types.CallToolResult) -> str:
    """The structured content, unless the text is a copy of it, as the specification recommends."""
    if (data := result.structured_content) is None:
        return ""
    texts = [block.text for block in result.content if isinstance(block, types.TextContent)]
    values = [*map(_parsed, texts)]
    copies = [*texts, *values, texts, values] if texts else []
    # SDKs wrap what is not an object, as in {"result": 5}.
    wrapped = [*data.values()] if isinstance(data, dict) and len(data) == 1 else []
    if any(each in copies for each in (data, *wrapped)):
        return ""
    written = json.dumps(data, ensure_ascii=False)
    for block in result.content[:MAX_FILES]:
        holder = getattr(block, "resource", block)
        if encoded := getattr(holder, "data", None) or getattr(holder, "blob", None):
            written = written.replace(json.dumps(encoded), '"(the file of this result)"')
    return written


def _parsed(text: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text)
    return text
