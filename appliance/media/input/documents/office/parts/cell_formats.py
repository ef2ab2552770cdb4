"""Numbers as Excel displays them, except that dates are in ISO's order and a minus is always shown."""

import datetime
import io
import itertools
import math
import re
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from xml.sax.saxutils import quoteattr

import anydoc

Format = int | str  # the id of one that is built in, or a code
Number = tuple[str, Format]

# These depend on the language of Excel in East Asia and Thailand.
_LOCAL = dict.fromkeys([*range(27, 32), 36, *range(50, 59), *range(71, 75), 77, 81], 14)
_LOCAL |= dict.fromkeys([*range(32, 36), 75, 76], 21)
# In a number, or in the code of its format. DR is a debit. Not the ( of 3 kg (net), nor the - of 1E-04.
SIGN = re.compile(r"^[^\d#?]*[-\u2212(]|[-\u2212](?!\w)|\bD[Rr]\b")
_STOPWATCH = re.compile(r"(?i)[\[\]hm:\\]*s+\]?\\?\.(0{1,3})(?:;@)?")
_BATCH = 20_000  # anydoc takes a kilobyte for each cell
_SPREADSHEET = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_FIRST_CUSTOM = 1000


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def signed(shown: str, is_negative: bool) -> str:
    """Some formats show a loss only by its colour."""
    is_lost = is_negative and re.search("[1-9]", shown) and not SIGN.search(shown)
    return f"-{shown}" if is_lost else shown


def around_text(code: Format) -> list[str]:
    """What a format such as @" mm" puts before and after a text. Empty if that is nothing."""
    pieces = [""]
    for token in re.findall(r'"[^"]*"|\[[^\]]*\]|[\\_*]?.', str(code)):
        if token == ";":
            pieces = [""]
        elif token == "@":
            pieces.append("")
        elif token[0] not in "[_*":
            pieces[-1] += token.strip('"') if token[0] == '"' else token[-1]
    return pieces if len(pieces) == 2 and "".join(pieces).strip() else []


def stopwatch(value: str, code: Format) -> str:
    """anydoc rounds a time to the second."""
    if (
        not (found := _STOPWATCH.fullmatch("mm:ss.0" if code == 47 else str(code)))
        or not 0 <= float(value) < 1
    ):
        return ""
    places = len(found[1])
    minutes, seconds = divmod(round(float(value) * 86_400, places), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:0{places + 3}.{places}f}"


def _with_weekday(text: str, code: Format) -> str:
    """A rota may show nothing else of its dates."""
    if "ddd" in str(code).lower():
        with suppress(ValueError):
            return f"{text} ({datetime.date.fromisoformat(text[:10]):%A})"
    return text


def displayed(numbers: Iterable[Number], *, from_1904: bool = False) -> dict[Number, str]:
    """anydoc knows the language of formats, so it is handed a sheet of just these."""
    texts: dict[Number, str] = {}
    waiting = iter(dict.fromkeys(numbers))
    while batch := [*itertools.islice(waiting, _BATCH)]:
        lines = anydoc.to_markdown_bytes(_workbook(batch, from_1904), "xlsx").strip().split("\n")
        for number, line in zip(batch, lines[-len(batch) - 1 : -1], strict=True):
            text = re.sub(r"\\(.)", r"\1", line[1:-1].strip()) if "\\" in line else line[1:-1].strip()
            texts[number] = signed(
                stopwatch(*number) or _with_weekday(text, number[1]), number[0].startswith("-")
            )
    return texts


def _with_signs_quoted(code: str) -> str:
    """anydoc ignores a whole format that has a bare sign, such as £ or ▲."""
    return re.sub(
        r'"[^"]*"|\[[^\]]*\]|[\\_*].|([^ -~]+)', lambda found: f'"{found[1]}"' if found[1] else found[0], code
    )


def _workbook(numbers: list[Number], from_1904: bool) -> bytes:
    formats = {each: index for index, each in enumerate(dict.fromkeys(each for _, each in numbers))}
    ids = [_LOCAL.get(f, f) if isinstance(f, int) else _FIRST_CUSTOM + n for f, n in formats.items()]
    codes = "".join(
        f'<numFmt numFmtId="{_FIRST_CUSTOM + index}" formatCode={quoteattr(_with_signs_quoted(code))}/>'
        for code, index in formats.items()
        if isinstance(code, str)
    )
    styles = "".join(f'<xf numFmtId="{each}"/>' for each in ids)
    edge = '<row><c t="str"><v>edge</v></c></row>'  # so that an empty text at either end keeps its row
    rows = "".join(f'<row><c s="{formats[each]}"><v>{float(value)}</v></c></row>' for value, each in numbers)

    def link(kind: str, target: str) -> str:
        return (
            '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
            f'<Relationship Id="a" Type="{_RELATIONS}/{kind}" Target="{target}"/></Relationships>'
        )

    parts = {
        "_rels/.rels": link("officeDocument", "xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": link("worksheet", "sheet.xml"),
        "xl/workbook.xml": f'<workbook {_SPREADSHEET} xmlns:r="{_RELATIONS}">'
        f'<workbookPr date1904="{from_1904:d}"/><sheets><sheet name="a" r:id="a"/></sheets></workbook>',
        "xl/styles.xml": f"<styleSheet {_SPREADSHEET}><numFmts>{codes}</numFmts>"
        f"<cellXfs>{styles}</cellXfs></styleSheet>",
        "xl/sheet.xml": f"<worksheet {_SPREADSHEET}><sheetData>{edge}{rows}{edge}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, markup in parts.items():
            archive.writestr(name, markup)
    return file.getvalue()
