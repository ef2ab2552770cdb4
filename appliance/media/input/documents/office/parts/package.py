"""The parts of a zipped document, and what was learnt beside its body in reading them."""

import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import cast
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from appliance.errors import InvalidRequest
from appliance.media.input.documents.typography import styled

MAX_UNPACKED_BYTES = 512 << 20
MAX_MARKUP_BYTES = 32 << 20  # parsed whole, which takes many times as much memory
MAX_STREAMED_BYTES = 128 << 20  # a workbook's cells
MAX_OPEN_SHEET_BYTES = 256 << 20  # the same in an ods, which is wordier
MAX_PARTS = 20_000
RELATION = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
TRACKED = "Its tracked changes were read as if they had been accepted."

_MARKUP = re.compile(r"(?i).*\.(xml|rels|x?html?|vml)")
_STREAMED = r"(?i)xl/(worksheets/[^/]+|sharedStrings)\.xml"
_UNREAD = re.compile(r"(?i)xl/(calcChain|pivotCache/|externalLinks/).*")
_PICTURE = re.compile(r"(?i).*\.(png|jpe?g|gif|bmp|webp|tiff?|avif|heic|emf|wmf|svg|svm)")
_RECORDING = re.compile(r"(?i).*\.(mp[34]|m4[av]|wav|wm[av]|mov|avi|ogg|webm)")
_PREVIEW = re.compile(r"(?i)docProps/|Thumbnails/")
_STRICT = re.compile(rb'(xmlns(?::\w+)?=")http://purl\.oclc\.org/ooxml/(\w+)/')
_CHUNK_BYTES = 1 << 16


def tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def attribute(element: Element | None, name: str, default: str = "") -> str:
    """In whichever namespace."""
    pairs = () if element is None else element.items()
    return next((value for key, value in pairs if key.rpartition("}")[2] == name), default)


def integer(text: str | None, default: int = 0) -> int:
    return int(text) if text and re.fullmatch(r"-?[0-9]{1,18}", text) else default


def words(element: Element) -> str:
    """Its paragraphs, on one line."""
    paragraphs = [each for each in element.iter() if tag(each) in ("p", "text")]
    for each in element.iter():
        if tag(each) in ("instrText", "delText"):  # a field's code, and what was struck out
            each.text = ""
        elif tag(each) in ("tab", "br", "s", "line-break"):
            each.text = " "
    return " ".join(" ".join("".join(each.itertext()) for each in paragraphs).split())


def shift_texts(pieces: Iterable[tuple[Element, int]]) -> None:
    """Each comes with its shift. Editing splits one exponent over several runs, so neighbours are joined."""
    for shift, group in itertools.groupby(pieces, lambda piece: piece[1]):
        if shift:
            texts = [element for element, _ in group]
            whole = styled("".join(each.text or "" for each in texts), shift=shift)
            for each in texts:
                each.text, whole = whole, ""


def _transitional(markup: bytes) -> bytes:
    """Strict Open XML differs by its namespaces."""
    return _STRICT.sub(rb"\1http://schemas.openxmlformats.org/\2/2006/", markup)


def _is_ods(archive: zipfile.ZipFile) -> bool:
    return "mimetype" in archive.namelist() and b"opendocument.spreadsheet" in archive.read("mimetype")


class Package:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        parts = archive.infolist()
        if len(parts) > MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise InvalidRequest(
                f"The file unpacks to over {MAX_UNPACKED_BYTES >> 20} MB or {MAX_PARTS:,} parts."
            )
        if any(part.flag_bits & 1 for part in parts):
            raise InvalidRequest("The archive needs a password.")
        markup = [
            part for part in parts if _MARKUP.fullmatch(part.filename) and not _UNREAD.match(part.filename)
        ]
        cells, most = (
            ("content.xml", MAX_OPEN_SHEET_BYTES) if _is_ods(archive) else (_STREAMED, MAX_STREAMED_BYTES)
        )
        streamed = sum(part.file_size for part in markup if re.fullmatch(cells, part.filename))
        if streamed > most:
            raise InvalidRequest(f"The file's cells unpack to over {most >> 20} MB.")
        if sum(part.file_size for part in markup) - streamed > MAX_MARKUP_BYTES:
            raise InvalidRequest(f"The file's text and markup unpack to over {MAX_MARKUP_BYTES >> 20} MB.")
        self._archive = archive
        self._parts = {part.filename.replace("\\", "/").lower(): part for part in parts}
        self._rewritten: dict[str, bytes] = {}
        self._prefixes: dict[str, dict[str, str]] = {}
        self.remarks: list[str] = []  # lines to put after the body
        self.warnings: list[str] = []
        self.attached: list[tuple[str, bytes]] = []
        if any(map(_RECORDING.fullmatch, self._parts)):
            self.warnings.append("Its sound and video were left out.")

    def names(self, pattern: str) -> list[str]:
        return [name for name in self._parts if re.fullmatch(pattern, name, re.IGNORECASE)]

    def read(self, name: str) -> bytes:
        """Empty if there is no such part."""
        return self._archive.read(part) if (part := self._parts.get(name.lower())) else b""

    def xml(self, name: str) -> Element:
        """An empty element if there is no such part, or a damaged one."""
        if not name:
            return Element("")
        markup = _transitional(self.read(name))
        try:
            root = ElementTree.fromstring(markup)
        except (ElementTree.ParseError, ValueError, LookupError):  # the last two for its encoding
            self.warnings.append(f"Some of it may be missing, as its part {name[:60]} is damaged.")
            return Element("")
        # A choice between two forms of something names prefixes, which ElementTree does not keep.
        wanted = {word for each in root.iterfind(".//{*}Choice") for word in each.get("Requires", "").split()}
        declared = re.findall(r'xmlns:(\w+)="([^"]*)"', markup.decode(errors="replace")) if wanted else []
        self._prefixes[name] = {f"xmlns:{key}": value for key, value in declared if key in wanted}
        return root

    def stream(self, name: str) -> Iterator[Element]:
        """Each element once it has ended. The caller clears those that are many."""
        if not (part := self._parts.get(name.lower())):
            self.warnings.append(f"Some of it is missing: its part {name[:60]}.")
            return
        parser: ElementTree.XMLPullParser[Element] = ElementTree.XMLPullParser(["end"])
        held = 0
        with self._archive.open(part) as file:
            while chunk := file.read(_CHUNK_BYTES):
                held = 0 if re.search(rb"[/:-](row|si)>", chunk) else held + len(chunk)
                if held > MAX_MARKUP_BYTES:
                    raise InvalidRequest(f"One of its rows unpacks to over {MAX_MARKUP_BYTES >> 20} MB.")
                parser.feed(_transitional(chunk) if file.tell() == len(chunk) else chunk)
                yield from (cast(Element, event[-1]) for event in parser.read_events())
        parser.close()

    def links(self, name: str, kind: str = ".*") -> dict[str, str]:
        """The parts that one refers to, by the ids of the references."""
        folder, file = posixpath.split(name)
        if (listing := posixpath.join(folder, "_rels", f"{file}.rels")).lower() not in self._parts:
            return {}
        return {
            link.get("Id", ""): posixpath.normpath(
                posixpath.join("/", folder, unquote(link.get("Target", "")).replace("\\", "/"))
            ).lstrip("/")
            for link in self.xml(listing)
            if link.get("TargetMode") != "External"
            and re.fullmatch(kind, link.get("Type", "").rpartition("/")[2])
        }

    def link(self, name: str, kind: str) -> str:
        return next(iter(self.links(name, kind).values()), "")

    def attach_objects(self, name: str) -> None:
        """Whole files that the part holds, such as a workbook in a letter."""
        for part in self.links(name, "package|aFChunk").values():
            self.attached.append((posixpath.basename(part), self.read(part)))
        if self.links(name, "oleObject|control"):
            self.warnings.append("Embedded objects or controls, such as an old equation, were left out.")

    def remark(self, label: str, text: str) -> None:
        if text:
            self.remarks.append(f"[{label}] {text}")

    def rewrite(self, name: str, content: Element | bytes) -> None:
        if isinstance(content, bytes):
            self._rewritten[name.lower()] = content
        elif content.tag:
            content.attrib |= self._prefixes.get(name, {})
            self._rewritten[name.lower()] = ElementTree.tostring(content, "unicode").encode()

    def saved(self) -> bytes:
        """A copy with the rewritten parts, and without the content of pictures and recordings."""
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as output:
            for name, part in self._parts.items():
                is_media = _PICTURE.fullmatch(name) or _RECORDING.fullmatch(name)
                content = b"" if is_media else self._rewritten.get(name) or self.read(name)
                output.writestr(part.filename.replace("\\", "/"), content)
        return copy.getvalue()

    def pictures(self) -> Iterator[bytes]:
        """By number, which is the order in which they were put in."""
        names = [name for name in self._parts if _PICTURE.fullmatch(name) and not _PREVIEW.match(name)]
        names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(6), name))
        return map(self.read, names)
