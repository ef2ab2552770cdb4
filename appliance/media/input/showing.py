"""Puts what a file holds before a model: its text, as many pictures as fit, and what was left out."""

import asyncio
import itertools
from dataclasses import dataclass, field

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import Insert
from appliance.engine.llama.projector import PROJECTING, MediaSegment, Signal
from appliance.errors import InvalidRequest
from appliance.media.choice import ModelChoice
from appliance.media.input.contents import CHARACTERS_A_TOKEN, Contents, Picture, listed

MAX_PICTURES = 50  # from one file
_SMALL_PICTURE_TOKENS = 64


@dataclass
class Shown:
    parts: list[Insert]
    warnings: list[str] = field(default_factory=list)
    refused: bool = False

    @classmethod
    def left_out(cls, cause: str) -> "Shown":
        return cls([f"[Left out: {cause}]"], [f"Left out: {cause}"], refused=True)

    @property
    def cells(self) -> int:
        return sum(len(part.tokens) for part in self.parts if isinstance(part, MediaSegment))

    @property
    def size(self) -> int:
        """In bytes, roughly."""
        return sum(
            4096
            + (part.size if isinstance(part, MediaSegment) else len(part) if isinstance(part, str) else 0)
            for part in self.parts
        )


async def project(model: ChatModel, signal: Signal) -> list[Insert]:
    assert model.projector
    return [*await PROJECTING.call(model.projector.read, signal)]


def max_pictures(model: ChatModel) -> int:
    """How many of a file's are worth decoding."""
    if not (model.projector and "image" in model.entry.senses):
        return 0
    return max(1, min(MAX_PICTURES, model.engine.context_size // 2 // _SMALL_PICTURE_TOKENS))


async def show(contents: Contents, model: ChatModel, choice: ModelChoice) -> Shown:
    """Pictures take at most half of the context that the file's text leaves."""
    pictures, sees = contents.pictures, bool(max_pictures(model))
    read = [picture for picture in pictures if picture.text]
    if pictures and not (sees or contents.has_text or read):
        advice = await asyncio.to_thread(choice.advice, "image")
        raise InvalidRequest(
            f"It holds only pictures, in which no text could be read, and {model.entry.id} cannot see. "
            + " ".join([*contents.warnings, advice])
        )
    room = (model.engine.context_size - contents.characters // CHARACTERS_A_TOKEN) // 2
    seen: dict[int, list[Insert]] = {
        id(picture): [f"[Text in the picture, read by OCR]\n{picture.text}\n[End of the picture]"]
        for picture in read
    }
    for picture in pictures if sees else ():
        if picture.pixels is None:
            break
        parts = await project(model, picture.pixels)
        room -= Shown(parts).cells
        if room < 0 and (seen or contents.has_text):
            break
        seen[id(picture)] = parts
    warnings = [*contents.warnings]
    if read:
        which = f": {listed(read)}" if len(contents.parts) > 1 else ""
        warnings.append(f"Only the text was read, by OCR, which can err, as this model cannot see{which}.")
    if unseen := [picture for picture in pictures if id(picture) not in seen]:
        cause = "no more pictures fit" if sees else "this model cannot see"
        warnings.append(f"Left out, as {cause}: {listed(unseen)}.")
    parts = []
    for part in contents.parts:
        parts += seen.get(id(part), ["[Picture left out]"]) if isinstance(part, Picture) else [part]
    return Shown(joined([*parts, *(f"\n[{warning}]" for warning in warnings)]), warnings)


def joined(parts: list[Insert]) -> list[Insert]:
    """Neighbouring texts become one, to be tokenized as one."""
    result: list[Insert] = []
    for is_text, group in itertools.groupby(parts, lambda part: isinstance(part, str)):
        run = [*group]
        # A PDF's font can map to half a character.
        result += ["".join(map(str, run)).encode(errors="replace").decode()] if is_text else run
    return result
