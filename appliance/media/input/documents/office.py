"""Reads Word, Excel, PowerPoint, OpenDocument, RTF and EPUB files as Markdown."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable
from xml.etree.ElementTree import ParseError

import anydoc
import numpy as np

from appliance.errors import InvalidRequest
from appliance.media.input.contents import PAGE_SIDE, Contents, Picture, Role
from appliance.media.input.documents import office_parts
from appliance.media.input.pictures import open_picture

MAX_UNPACKED_BYTES = 512 << 20
MAX_MARKUP_BYTES = 32 << 20  # it takes many times as much memory to parse
MAX_PARTS = 20_000
_ICON_SIDE = 64
_UNKNOWN = (
    "The file is an archive or a document of a kind that cannot be read. Unpack it, or export it as PDF."
)


def read_office_file(data: bytes, max_pictures: int) -> Contents:
    try:
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as package:
                return _read_package(data, package, max_pictures)
        contents = Contents([_markdown(data)])
        contents.warnings.append(
            "In this older format, any page headers, comments, charts, pictures on sheets and hidden cells "
            "are left out."
        )
        assets = anydoc.to_document(data).assets
        _add_pictures(contents, (a.data for a in assets if a.media_type.startswith("image/")), max_pictures)
        return contents
    except anydoc.EncryptedError:
        raise InvalidRequest("The document needs a password, or is protected against copying.") from None
    except anydoc.UnsupportedError:
        raise InvalidRequest(_UNKNOWN) from None
    except anydoc.ResourceLimitError as error:
        raise InvalidRequest(f"The document is too large to read: {str(error)[:100]}.") from error
    except (anydoc.ConvertError, zipfile.BadZipFile, zlib.error, ParseError, EOFError) as error:
        raise InvalidRequest(f"The document is damaged: {str(error)[:100]}.") from error


def _markdown(data: bytes) -> str:
    # The library can send a scanned PDF to its maker's service. It gets no PDF, and no leave to.
    if (kind := anydoc.format_from_bytes(data)) in (None, "pdf"):
        raise InvalidRequest(_UNKNOWN)
    return anydoc.to_markdown_bytes(data, kind, ocr="reject").strip()


def _read_package(data: bytes, package: zipfile.ZipFile, max_pictures: int) -> Contents:
    parts = package.infolist()
    markup = sum(part.file_size for part in parts if re.search(r"\.(xml|rels|x?html?)$", part.filename))
    if len(parts) > MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise InvalidRequest(
            f"The file unpacks to over {MAX_UNPACKED_BYTES >> 20} MB or {MAX_PARTS:,} parts."
        )
    if markup > MAX_MARKUP_BYTES:
        raise InvalidRequest(f"The file's text and markup unpack to over {MAX_MARKUP_BYTES >> 20} MB.")
    if any(part.flag_bits & 1 for part in parts):
        raise InvalidRequest("The archive needs a password.")
    kind = anydoc.format_from_bytes(data)
    text = _markdown(office_parts.prepared(package) if kind in ("pptx", "odp", "odt") else data)
    text = re.sub(r"\\(\[Slide \d+)\\?\]", r"\1]", text)
    remarks, warnings = office_parts.beside_the_body(package)
    contents = Contents(["\n\n".join(filter(None, [text, *remarks]))], warnings)
    _add_pictures(contents, map(package.read, office_parts.picture_names(package)), max_pictures)
    return contents


def _add_pictures(contents: Contents, files: Iterable[bytes], most: int) -> None:
    """After the text, since the library does not say where in it they belong."""
    contents.has_text = bool(contents.parts[0])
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
