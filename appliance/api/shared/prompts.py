"""A raw prompt, or several, in any of the shapes that OpenAI and llama-server take."""

import contextlib
import re
from typing import Annotated

from msgspec import Meta, Struct, field

from appliance.api.shared.translation import Attachments
from appliance.chat.conversation import Medium
from appliance.errors import InvalidRequest, invalid
from appliance.media.input.sources import decode_inline
from appliance.service.vectors import MixedTexts

MEDIA_MARKER = "<__media__>"
_SOUND = re.compile(rb"RIFF....WAVE|ID3|fLaC|OggS|\xff[\xe0-\xff]", re.DOTALL)


class TextPart(Struct):
    text: str


class PromptObject(Struct):
    prompt_string: str | None = None
    multimodal_data: list[str] = field(default_factory=list)
    content: list[TextPart] | None = None

    def as_text(self, attachments: Attachments, place: str) -> str:
        if self.prompt_string is None:
            if self.content is None:
                raise invalid(f"{place}.prompt_string", "This field is required.")
            return "".join(part.text for part in self.content)
        if not self.multimodal_data:
            return self.prompt_string
        first, *rests = self.prompt_string.split(MEDIA_MARKER)
        if len(rests) != len(self.multimodal_data):
            raise invalid(f"{place}.prompt_string", f"Expected a {MEDIA_MARKER} for each of multimodal_data.")
        return first + "".join(
            attachments.add(_medium(data), data, f"{place}.multimodal_data[{index}]") + rest
            for index, (data, rest) in enumerate(zip(self.multimodal_data, rests, strict=True))
        )


Prompts = str | PromptObject | Annotated[list[str | int | PromptObject | list[str | int]], Meta(min_length=1)]


def _medium(data: str) -> Medium:
    with contextlib.suppress(InvalidRequest):  # reading it will say what is wrong
        if _SOUND.match(decode_inline(data[:16])):
            return "audio"
    return "image"


def prompt_texts(given: Prompts, attachments: Attachments, place: str) -> MixedTexts:
    if not isinstance(given, list):
        return given if isinstance(given, str) else given.as_text(attachments, place)
    if any(isinstance(item, int) for item in given) and any(isinstance(item, PromptObject) for item in given):
        raise invalid(place, "Token ids may stand beside text, but not beside an object.")
    return [
        item.as_text(attachments, f"{place}[{index}]") if isinstance(item, PromptObject) else item
        for index, item in enumerate(given)
    ]
