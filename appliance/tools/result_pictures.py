"""Lets a model see the pictures that a tool returned.

A result names them in its text, as results of the session, since only that is kept when a run is interrupted.
"""

import asyncio
import contextlib
import re
from dataclasses import replace

from appliance.chat.conversation import Attachment, Message
from appliance.errors import MissingMedia
from appliance.media.session import MediaSession

MAX_PICTURES = 8  # of one result
_MENTION = re.compile(r" It returned: ((?:(?:image|audio|video) \d{1,6}(?:, )?)+)\.\Z")


def mention(names: list[str]) -> str:
    return f" It returned: {', '.join(names)}."


async def pictures_of(result: Message, media: MediaSession) -> list[Attachment]:
    found = result.role == "tool" and _MENTION.search(result.text[-200:])
    pictures = []
    for index in re.findall(r"image (\d+)", found[1])[:MAX_PICTURES] if found else ():
        with contextlib.suppress(MissingMedia):
            asset = await media.pick("image", int(index))
            pictures.append(
                Attachment("image", await asyncio.to_thread(asset.path.read_bytes), "a tool's result")
            )
    return pictures


def showing(result: Message, pictures: list[Attachment]) -> Message:
    return replace(result, text="\n".join([result.text, *(picture.marker for picture in pictures)]))
