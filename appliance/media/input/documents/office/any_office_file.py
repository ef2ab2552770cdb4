"""Reads Word, Excel, PowerPoint, OpenDocument, RTF and EPUB files as Markdown."""

import html
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable
from xml.etree.ElementTree import ParseError

import anydoc
from olefile import OleFileIO

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Contents
from appliance.media.input.documents.embedded import add_pictures
from appliance.media.input.documents.office import (
    old_excel,
    old_slides,
    old_word,
    open_document,
    rich_text,
    slides,
    word,
)
from appliance.media.input.documents.office.open_sheets import read_open_sheets
from appliance.media.input.documents.office.parts.converter import as_markdown
from appliance.media.input.documents.office.parts.package import Package
from appliance.media.input.documents.office.parts.stand_ins import Prepared
from appliance.media.input.documents.office.workbook import read_workbook
from appliance.media.input.documents.typography import lowered, name_unknown_symbols, raised

_UNKNOWN = (
    "The file is an archive or a document of a kind that cannot be read. Unpack it, or export it as PDF."
)
_LOCKED = "The document needs a password, or is protected against copying."
_IRREGULAR = "It is damaged, so symbols, minus signs, raised text and deletions may be misread."
_LEFT_OUT = {  # by anydoc's names, in which xls and xlsb are xlsx
    "doc": "In this older format, any charts, equations and embedded objects are left out.",
    "xlsx": "In this format, any comments, charts, text boxes, colours and hidden cells are left out. "
    "Save it as xlsx to keep them.",
    "ppt": "In this older format, any comments, charts and equations are left out. "
    "Save it as pptx to keep them.",
}
# olefile raises the last two.
_DAMAGE = (zipfile.BadZipFile, zlib.error, ParseError, EOFError, struct.error, OSError, ValueError)


def read_office_file(data: bytes, max_pictures: int) -> Contents:
    try:
        if not data.startswith(b"PK"):
            return _read_older(data, max_pictures)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _read_package(data, Package(archive), max_pictures)
    except anydoc.EncryptedError:
        raise InvalidRequest(_LOCKED) from None
    except anydoc.UnsupportedError:
        raise InvalidRequest(_UNKNOWN) from None
    except (anydoc.ResourceLimitError, RecursionError) as error:
        raise InvalidRequest(f"The document is too large to read: {str(error)[:100]}.") from error
    except (anydoc.ConvertError, NotImplementedError, *_DAMAGE) as error:
        raise InvalidRequest(f"The document is damaged: {str(error)[:100]}.") from error


def _contents(blocks: Iterable[str], warnings: Iterable[str]) -> Contents:
    text = name_unknown_symbols("\n\n".join(filter(None, dict.fromkeys(blocks))))
    return Contents([text], [*dict.fromkeys(warnings)], has_text=bool(text))


def _read_package(data: bytes, package: Package, max_pictures: int) -> Contents:
    heading = text = ""
    match kind := anydoc.format_from_bytes(data):
        case "docx":
            word.prepare(package)
        case "pptx":
            slides.prepare(package)
        case "odt" | "ods" | "odp" if b"encryption-data" in package.read("META-INF/manifest.xml"):
            raise InvalidRequest(_LOCKED)
        case "odt" | "odp":
            open_document.prepare(package, kind)
        case "ods":
            kind, text = None, read_open_sheets(package)
        case "epub":
            _prepare_book(package)
        case "xlsx" if package.names(r"xl/workbook\.bin"):
            heading = old_excel.prepare_xlsb(package)
            package.warnings += [old_excel.PLAIN_LETTERS, _LEFT_OUT[kind]]
        case "xlsx":
            kind, text = None, read_workbook(package)
        case None | "pdf":
            raise InvalidRequest(_UNKNOWN)
    if kind:
        text = as_markdown(anydoc.to_document(package.saved(), kind))
    contents = _contents([heading, text, *package.remarks], package.warnings)
    contents.attached += package.attached
    add_pictures(contents, package.pictures(), max_pictures)
    return contents


def _prepare_book(package: Package) -> None:
    def shifted(found: re.Match[str]) -> str:
        text = html.unescape(re.sub("<[^>]*>", "", found[2]))
        return html.escape(raised(text) if found[1] == "sup" else lowered(text))

    for name in package.names(r".*\.(x?html?|xml)"):
        page = package.read(name).decode(errors="surrogateescape")
        page = re.sub(r"(?s)<(su[pb])\b[^>]*(?<!/)>(.{0,500}?)</\1>", shifted, page)
        package.rewrite(name, page.encode(errors="surrogateescape"))


def _read_older(data: bytes, max_pictures: int) -> Contents:
    heading, prepared, kind = "", Prepared(), anydoc.format_from_bytes(data)
    if kind == "rtf":
        data, prepared.warnings = rich_text.prepare(data)
    elif kind in _LEFT_OUT:
        try:
            if kind == "xlsx":
                data, heading = old_excel.prepare_xls(data, prepared.warnings)
            else:
                file = OleFileIO(copy := io.BytesIO(data))
                prepared = old_word.prepare(file) if kind == "doc" else old_slides.prepare(file)
                data = copy.getvalue()
        except _DAMAGE:  # anydoc forgives more
            prepared.warnings.append(_IRREGULAR)
        prepared.warnings.append(_LEFT_OUT[kind])
    # anydoc can send a scanned PDF to its maker's service, but not through this function.
    document = anydoc.to_document(data, kind)
    text = as_markdown(document, prepared.stand_ins)
    contents = _contents([heading, text, *prepared.remarks], prepared.warnings)
    add_pictures(
        contents, (a.data for a in document.assets if a.media_type.startswith("image/")), max_pictures
    )
    return contents
