"""The parts of a message, as chat completions and Responses spell them."""

from typing import Any

from msgspec import Struct

from appliance.api.shared.translation import Attachments, tool_reference
from appliance.chat.conversation import Medium
from appliance.errors import invalid


class MediaSource(Struct, omit_defaults=True):
    url: str | None = None
    data: str | None = None
    detail: str | None = None
    file_data: str | None = None
    filename: str = ""


class ContentPart(Struct, omit_defaults=True):
    type: str | None = None
    text: str | None = None
    refusal: str | None = None
    image_url: str | MediaSource | None = None
    detail: str | None = None
    video_url: str | MediaSource | None = None
    audio_url: str | MediaSource | None = None
    input_audio: str | MediaSource | None = None
    audio_data_b64: str | None = None
    file: MediaSource | None = None
    file_data: str | None = None
    file_url: str | None = None
    name: str | None = None
    filename: str = ""

    def _media(self) -> tuple[Medium, Any] | None:
        sources: dict[Medium, Any] = {
            "image": self.image_url,
            "video": self.video_url,
            "audio": self.audio_url or self.input_audio or self.audio_data_b64,
            "file": self.file or self.file_data or self.file_url,
        }
        for medium, source in sources.items():
            if self.type in _TYPES[medium] or (source and self.type is None):
                return medium, source
        return None

    def as_text(self, attachments: Attachments, place: str) -> str:
        if media := self._media():
            medium, given = media
            source = given if isinstance(given, MediaSource) else MediaSource(given, filename=self.filename)
            content = source.url or source.data or source.file_data
            return attachments.add(
                medium, content, place, source.filename, "low" in (self.detail, source.detail)
            )
        if self.type == "tool_reference" and self.name:  # Anthropic's block, as llama-server takes it here
            return attachments.within(tool_reference(self.name), place)
        if self.type not in _TEXT_TYPES:
            raise invalid(place, f"There is no part of the type {self.type!r:.40}.")
        if (text := self.refusal if self.text is None else self.text) is None:
            raise invalid(f"{place}.text", "This field is required.")
        return attachments.within(text, place)


_TEXT_TYPES = (None, "text", "input_text", "output_text", "refusal", "reasoning_text", "summary_text")
_TYPES = {
    "image": ("image_url", "input_image"),
    "video": ("video_url", "input_video"),
    "audio": ("audio_url", "input_audio", "audio_data_b64"),
    "file": ("file", "input_file"),
}

Content = str | list[ContentPart] | None


def content_text(content: Content, attachments: Attachments, place: str) -> str:
    if isinstance(content, list):
        return "\n".join(part.as_text(attachments, f"{place}[{i}]") for i, part in enumerate(content))
    return attachments.within(content or "", place)
