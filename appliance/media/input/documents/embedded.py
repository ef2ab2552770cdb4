"""The pictures that lie in a document."""

from collections.abc import Iterable

import numpy as np

from appliance.errors import InvalidRequest
from appliance.media.input.contents import PAGE_SIDE, Contents, Picture, Role
from appliance.media.input.pictures import open_picture

_ICON_SIDE = 64


def add_pictures(contents: Contents, files: Iterable[bytes], most: int) -> None:
    """After the text. Only `most` of them are decoded."""
    count = unreadable = 0
    for file in files:
        try:
            picture = open_picture(file, PAGE_SIDE) if count < most else None
        except InvalidRequest:
            unreadable += 1
            continue
        if not picture or max(picture.size) > _ICON_SIDE:
            count += 1
            pixels = np.asarray(picture) if picture else None
            contents.parts += [f"\n\n[Embedded picture {count}]\n", Picture(Role.EMBEDDED, count, pixels)]
    if unreadable:
        contents.warnings.append(f"Drawings in formats that cannot be read were left out: {unreadable}.")
