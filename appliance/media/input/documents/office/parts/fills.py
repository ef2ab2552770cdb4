"""The colours with which an xlsx's styles fill their cells."""

import colorsys
import re
from xml.etree.ElementTree import Element

from appliance.media.input.documents.office.parts.cell_formats import is_number
from appliance.media.input.documents.office.parts.package import integer

_THEME = "lt1", "dk1", "lt2", "dk2", *(f"accent{number}" for number in range(1, 7))
# Excel 97's palette, from number 8. The numbers below that repeat its first eight.
_PALETTE = re.findall(
    r"\w+",
    "000000 FFFFFF FF0000 00FF00 0000FF FFFF00 FF00FF 00FFFF 800000 008000 000080 808000 800080 008080 "
    "C0C0C0 808080 9999FF 993366 FFFFCC CCFFFF 660066 FF8080 0066CC CCCCFF 000080 FF00FF FFFF00 00FFFF "
    "800080 800000 008080 0000FF 00CCFF CCFFFF CCFFCC FFFF99 99CCFF FF99CC CC99FF FFCC99 3366FF 33CCCC "
    "99CC00 FFCC00 FF9900 FF6600 666699 969696 003366 339966 003300 333300 993300 993366 333399 333333",
)


def fill_colours(styles: Element, theme: Element) -> dict[int, str]:
    """Such as FF0000, by the fill's number."""
    own = [each.get("rgb", "") for each in styles.iterfind(".//{*}indexedColors/*")]
    indexed, themed = dict(enumerate(own or _PALETTE[:8] + _PALETTE)), {}
    for number, name in enumerate(_THEME):
        for each in theme.iterfind(f".//{{*}}clrScheme/{{*}}{name}/*"):
            themed[number] = each.get("lastClr") or each.get("val", "")
    colours = {}
    for number, fill in enumerate(styles.iterfind("{*}fills/*")):
        for each in fill.iterfind("*[@patternType='solid']/{*}fgColor"):
            listed = themed.get(integer(each.get("theme"), -1)) or indexed.get(
                integer(each.get("indexed"), -1)
            )
            if re.fullmatch("[0-9A-F]{6}", colour := (each.get("rgb") or listed or "")[-6:].upper()):
                colours[number] = _tinted(colour, each.get("tint", ""))
    return {number: colour for number, colour in colours.items() if colour != "FFFFFF"}


def _tinted(colour: str, tint: str) -> str:
    if not (is_number(tint) and abs(share := float(tint)) <= 1):
        return colour
    hue, lightness, saturation = colorsys.rgb_to_hls(*(part / 255 for part in bytes.fromhex(colour)))
    lightness += share * (lightness if share < 0 else 1 - lightness)
    return bytes(round(part * 255) for part in colorsys.hls_to_rgb(hue, lightness, saturation)).hex().upper()
