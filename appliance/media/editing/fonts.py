"""The system's fonts, the most ordinary first."""

import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import regex
import uharfbuzz as hb
from PIL import ImageFont

# Regular and bold, by file name.
_PREFERRED = [
    # Windows
    ("segoeui.ttf", "segoeuib.ttf"), ("arial.ttf", "arialbd.ttf"), ("msyh.ttc", "msyhbd.ttc"),
    ("YuGothM.ttc", "YuGothB.ttc"), ("malgun.ttf", "malgunbd.ttf"), ("Nirmala.ttf", "NirmalaB.ttf"),
    ("Nirmala.ttc",), ("LeelawUI.ttf", "LeelaUIb.ttf"), ("seguiemj.ttf",), ("seguisym.ttf",),
    # macOS
    ("Arial.ttf", "Arial Bold.ttf"), ("Hiragino Sans GB.ttc",), ("AppleSDGothicNeo.ttc",),
    ("Arial Unicode.ttf",),
    # Linux
    ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"), ("NotoSans-Regular.ttf", "NotoSans-Bold.ttf"),
    ("LiberationSans-Regular.ttf", "LiberationSans-Bold.ttf"),
    ("NotoSansCJK-Regular.ttc", "NotoSansCJK-Bold.ttc"), ("wqy-microhei.ttc",), ("wqy-zenhei.ttc",),
]  # fmt: skip
_DRAWABLE = {"glyf", "CFF ", "CFF2", "CBDT", "sbix"}
_STYLED = re.compile(r"bold|italic|oblique|light|thin|black|condensed|mono")
_UNSEEN = regex.compile(r"\p{Default_Ignorable_Code_Point}")
_EMOJI = regex.compile(r"\p{Emoji_Presentation}|.\ufe0f")
_THICKER = 0.02  # of the size, where there is no bold font


def _folders() -> list[Path]:
    home, get = Path.home(), os.environ.get
    folders = {
        "win32": [f"{get('WINDIR', 'C:/Windows')}/Fonts", f"{get('LOCALAPPDATA')}/Microsoft/Windows/Fonts"],
        "darwin": ["/System/Library/Fonts", "/Library/Fonts", f"{home}/Library/Fonts"],
    }
    shared = (get("XDG_DATA_DIRS") or "/usr/local/share:/usr/share").split(":")
    unix = [f"{folder}/fonts" for folder in (*shared, get("XDG_DATA_HOME") or home / ".local/share")]
    return [Path(folder) for folder in folders.get(sys.platform, [*unix, f"{home}/.fonts"])]


@functools.cache
def installed() -> dict[str, Path]:
    """By name, in lower case: plain sans-serif fonts first."""
    paths = (Path(top, name) for folder in _folders() for top, _, names in os.walk(folder) for name in names)
    found = {path.name.lower(): path for path in paths if path.suffix.lower() in (".ttf", ".otf", ".ttc")}
    found.pop("lastresort.otf", None)  # macOS's boxes
    order = sorted(found, key=lambda name: (bool(_STYLED.search(name)), "sans" not in name, name))
    return {name: found[name] for name in order}


@functools.cache
def _font(path: Path | None, thicken: bool) -> hb.Font | None:
    """In its own units. Without a path, Pillow's built-in one."""
    try:
        blob = hb.Blob.from_file_path(path) if path else hb.Blob(ImageFont.load_default(1).font_bytes)  # type: ignore[union-attr]
    except (hb.HarfBuzzError, OSError):
        return None
    face = hb.Face(blob)
    if not _DRAWABLE & set(face.table_tags):
        return None
    font = hb.Font(face)
    if thicken and not is_coloured(font):
        font.synthetic_bold = _THICKER, _THICKER, False
    return font


def is_coloured(font: hb.Font) -> bool:
    return bool(font.face.has_color_png or font.face.has_color_layers or font.face.has_color_paint)


def _fonts(bold: bool) -> Iterator[hb.Font]:
    """Each is opened only when all before it have failed."""
    files = installed()
    choices: list[tuple[Path | None, bool]] = []
    for regular, *heavy in _PREFERRED:
        if bold and heavy and heavy[0].lower() in files:
            choices.append((files[heavy[0].lower()], False))
        if regular.lower() in files:
            choices.append((files[regular.lower()], bold))
    choices += [(path, bold) for path in (None, *files.values())]
    return (font for choice in choices if (font := _font(*choice)))


def has_letters(font: hb.Font, letters: str) -> bool:
    return all(font.get_nominal_glyph(ord(letter)) for letter in _UNSEEN.sub("", letters))


def is_emoji(cluster: str) -> bool:
    return bool(_EMOJI.match(cluster))


@functools.lru_cache(4096)
def font_with(letters: str, bold: bool) -> hb.Font | None:
    """The first that has them all; for an emoji, in colour if any is."""
    able = (font for font in _fonts(bold) if has_letters(font, letters))
    first = next(able, None)
    if first and is_emoji(letters) and not is_coloured(first):
        return next(filter(is_coloured, able), first)
    return first
