"""Masks, which say where an edit may change a picture. Runs in a child."""

from pathlib import Path

from PIL import Image, ImageChops, ImageFilter, ImageOps

from appliance.errors import InvalidRequest
from appliance.media.input.pictures import open_picture

_MAX_SIDE = 4096


def normalize(mask: Path, picture: Path, target: Path) -> None:
    """To the picture's size, in grey, white where it may change.

    OpenAI's masks are transparent there. Those of Stable Diffusion's tools are opaque, and white there.
    """
    given, size = open_picture(mask, _MAX_SIDE, alpha=True), open_picture(picture).size
    if abs(given.width * size[1] / (given.height * size[0]) - 1) > 0.02:
        problem = (
            f"The mask is {given.width}x{given.height}, not of the shape of the {size[0]}x{size[1]} image."
        )
        raise InvalidRequest(problem, param="mask")
    clear = ImageOps.invert(given.getchannel("A"))
    area = (clear if clear.getbbox() else given.convert("L")).resize(size)
    if not area.point(lambda level: level >= 128).getbbox():
        raise InvalidRequest("The mask is nowhere transparent or white, so nothing may change.", param="mask")
    area.save(target)


def as_transparency(mask: Path, target: Path) -> None:
    area = open_picture(mask).convert("L")
    Image.merge("LA", (area, ImageOps.invert(area))).convert("RGBA").save(target)


def keep_the_rest(result: Path, picture: Path, mask: Path, target: Path, whole: bool) -> None:
    """Models repaint even what they are told to keep. `whole` gives the picture's size, not the result's."""
    made, original, area = open_picture(result), open_picture(picture), open_picture(mask).convert("L")
    if whole:
        made = made.resize(original.size, Image.Resampling.LANCZOS)
    else:
        original = ImageOps.fit(original, made.size, Image.Resampling.LANCZOS)
        area = ImageOps.fit(area, made.size)
    # The seam is softened on the inside only.
    soft = area.filter(ImageFilter.GaussianBlur(max(made.size) / 512))
    Image.composite(made, original, ImageChops.darker(area, soft)).save(target)
