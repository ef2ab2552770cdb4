"""The text of DrawingML, in which slides, charts and a sheet's text boxes are written."""

from xml.etree.ElementTree import Element

from appliance.media.input.documents.office.parts.package import attribute, integer, shift_texts
from appliance.media.input.documents.typography import in_fonts

A = "{http://schemas.openxmlformats.org/drawingml/2006/main}"


def spell_out(root: Element) -> Element:
    """Puts what each run's font and height say into its text."""
    for paragraph in root.iter(f"{A}p"):
        pieces = []
        for run in paragraph:
            if (own := run.find(f"{A}rPr")) is None or (text := run.find(f"{A}t")) is None:
                pieces.append((run, 0))
                continue
            fonts = (attribute(own.find(A + name), "typeface") for name in ("latin", "sym"))
            text.text = in_fonts(text.text or "", *fonts)
            pieces.append((text, integer(own.get("baseline", "").rstrip("%"))))
        shift_texts(pieces)
    return root
