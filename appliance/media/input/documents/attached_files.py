"""Puts the files that a mail or a document holds after its text, each read as if it had come alone."""

from collections.abc import Callable
from dataclasses import dataclass

from appliance.errors import InvalidRequest
from appliance.media.input.contents import MAX_CHARACTERS, Contents, without_boundaries

MAX_FILES = 200  # in all
MAX_DEPTH = 5
_MAX_NAME = 100
_MAX_NAMED = 10  # of those beyond the limits


@dataclass
class Unpacker:
    read: Callable[[bytes], Contents]
    max_pictures: int
    count: int = 0

    def unpack(self, contents: Contents, depth: int = 0) -> Contents:
        contents.parts = [without_boundaries(p) if isinstance(p, str) else p for p in contents.parts]
        files, contents.attached = contents.attached, []
        for index, (name, file) in enumerate(files):
            if self.count >= MAX_FILES or depth >= MAX_DEPTH:
                names = [_tidy(name) for name, _ in files[index : index + _MAX_NAMED]]
                more = len(files) - index - len(names)
                contents.warnings.append(
                    f"Left out, as only {MAX_FILES} attached files are read, {MAX_DEPTH} deep: "
                    f"{', '.join(names)}{f' and {more} more' if more else ''}."
                )
                break
            self.count += 1
            self._add(contents, _tidy(name), file, depth)
        return contents

    def _add(self, contents: Contents, name: str, file: bytes | Contents, depth: int) -> None:
        try:
            inner = self.unpack(self.read(file) if isinstance(file, bytes) else file, depth + 1)
            if contents.characters + inner.characters > MAX_CHARACTERS:
                raise InvalidRequest(f"With it, there are over {MAX_CHARACTERS:,} characters of text.")
        except InvalidRequest as error:
            contents.warnings.append(f"The attached file {name} was left out. {error}")
            return
        for picture in inner.pictures:
            picture.file = picture.file or name
        contents.parts += [f"\n\n[Attached file {name}]\n", *inner.parts, f"\n[End of {name}]"]
        contents.warnings += [f"{name}: {warning}" for warning in inner.warnings]
        contents.has_text |= inner.has_text
        for picture in contents.pictures[self.max_pictures :]:
            picture.pixels = None


def _tidy(name: str) -> str:
    return " ".join(name.encode(errors="replace").decode().split())[:_MAX_NAME]
