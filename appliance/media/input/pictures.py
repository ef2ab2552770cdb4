"""Opens pictures as people really have them, whatever their name or stated type."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from appliance.errors import InvalidRequest
from appliance.media.input import signatures

MAX_PIXELS = 100_000_000
MAX_JPEG_PIXELS = 250_000_000  # a phone's largest has 200 million, and decodes at a fraction of that
_FORMATS = ["JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF"]
_FAINT = 16  # of 255: this opacity is as good as none
_SHARE = 0.1  # of an outline, that must not vanish

Image.MAX_IMAGE_PIXELS = MAX_JPEG_PIXELS  # or Pillow would warn of what the limits above allow


@contextmanager
def picture_file(source: bytes | Path) -> Iterator[Image.Image]:
    """Not yet decoded. Whatever Pillow cannot read, here or inside the block, becomes an InvalidRequest."""
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as data:
        formats = _FORMATS
        if signatures.picture_type(data.read(signatures.HEAD_BYTES)) == ("image/heic", "heic"):
            import pillow_heif

            pillow_heif.register_heif_opener()
            formats = ["HEIF"]
        try:
            yield Image.open(data, formats=formats)
        except InvalidRequest:
            raise
        except Image.DecompressionBombError:
            raise _too_large(MAX_PIXELS) from None
        except UnidentifiedImageError:
            raise InvalidRequest(
                "This is not a JPEG, PNG, WebP, GIF, BMP, TIFF, HEIC or AVIF image."
            ) from None
        except Exception as error:  # Pillow's decoders raise many kinds
            raise InvalidRequest(f"The image is damaged: {str(error)[:100]}.") from error


def _too_large(limit: int) -> InvalidRequest:
    return InvalidRequest(f"The image has over {limit // 10**6} million pixels.")


def decoded(file: Image.Image, longest: int | None, *, alpha: bool = False) -> Image.Image:
    """The file's current frame, as `open_picture` gives it."""
    if file.format in ("JPEG", "MPO") and longest:
        if file.width * file.height > MAX_JPEG_PIXELS:
            raise _too_large(MAX_JPEG_PIXELS)
        scale = min(longest / max(file.size), 1)
        file.draft(None, (max(round(file.width * scale), 1), max(round(file.height * scale), 1)))
    if file.width * file.height > MAX_PIXELS:
        raise _too_large(MAX_PIXELS)
    file.load()
    picture = file
    if picture.mode.startswith("I"):  # converting 16 bits would clip them, not scale them
        picture = picture.convert("I").point(lambda value: value / 257).convert("L")
    elif picture.mode == "F" and np.asarray(picture).max() <= 1:
        picture = picture.point(lambda value: value * 255)
    if picture.mode != (mode := "RGBA" if alpha or picture.has_transparency_data else "RGB"):
        picture = picture.convert(mode)
    if longest and (scale := longest / max(picture.size)) < 1:
        width, height = (max(round(side * scale), 1) for side in picture.size)
        picture = picture.resize((width, height), Image.Resampling.LANCZOS, reducing_gap=2)
    picture = ImageOps.exif_transpose(picture)  # last, when there is least to copy
    if mode == "RGBA" and not alpha:
        return Image.alpha_composite(Image.new("RGBA", picture.size, _backdrop(picture)), picture).convert(
            "RGB"
        )
    return picture


def _backdrop(picture: Image.Image) -> str:
    """White, unless the outline of what is drawn would vanish on it."""
    drawn = np.asarray(picture.getchannel("A")) > _FAINT
    around = np.pad(drawn, 1, mode="edge")
    inside = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
    outline = np.asarray(picture.convert("L"))[drawn & ~inside]
    if not outline.size or (outline > 215).mean() < _SHARE:
        return "white"
    return "black" if (outline < 60).mean() < _SHARE else "gray"


def open_picture(source: bytes | Path, longest: int | None = None, *, alpha: bool = False) -> Image.Image:
    """Upright, in opaque 8-bit RGB or with `alpha` in RGBA, and scaled down to `longest` pixels a side."""
    with picture_file(source) as file:
        return decoded(file, longest, alpha=alpha)


def picture_size(source: Path) -> tuple[int, int]:
    """Upright. Refuses what `open_picture` would."""
    with picture_file(source) as file:
        width, height = file.size
        decoded(file, 64)
        # A TIFF's or HEIC's size is upright already, and decoding it takes the tag away.
        is_turned = file.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
        return (height, width) if is_turned else (width, height)


def convert_picture(source: Path, target: Path, longest: int = 4096) -> None:
    """To the format of the target's suffix."""
    open_picture(source, longest).save(target, quality=92)
