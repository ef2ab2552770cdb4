"""The text of DrawingML, in which slides, charts and a sheet's text boxes are written."""

import re
from xml.etree.ElementTree import Element

from appliance.media.input.documents.office.package import attribute, integer
from appliance.media.input.documents.typography import in_font, styled

A = "{http://schemas.openxmlformats.org/drawingml/2006/main}"


def spell_out(root: Element) -> Element:
    """Puts what each run's font and height say into its text."""
    for run in root.iter(f"{A}r"):
        if (own := run.find(f"{A}rPr")) is None or (text := run.find(f"{A}t")) is None:
            continue
        latin, symbols = (attribute(own.find(A + name), "typeface") for name in ("latin", "sym"))
        # The font for symbols draws only these characters.
        pieces = re.split("([\uf020-\uf0ff]+)", text.text or "")
        pieces[1::2] = [in_font(piece, symbols or latin) for piece in pieces[1::2]]
        pieces[::2] = [in_font(piece, latin) for piece in pieces[::2]]
        text.text = styled("".join(pieces), shift=integer(own.get("baseline", "").rstrip("%")))
    return root
