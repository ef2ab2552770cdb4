"""Reads mail as it is sent: an .eml, a mailbox of several, or a web page that was saved in that form."""

import contextlib
import email
import email.errors
import email.policy
import re
from collections.abc import Iterator
from email.message import MIMEPart

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Contents
from appliance.media.input.documents.mail.letter import SEALED, letter, require_mail_size
from appliance.media.input.documents.plain_text import codec_of, read_text
from appliance.media.input.documents.web_pages import read_page

_HEADERS = ("From", "To", "Cc", "Bcc", "Reply-To", "Date", "Subject", "Importance")
_ENCODING = "Content-Transfer-Encoding"
_NEXT_IN_MAILBOX = re.compile(rb"(?m)^From \S+ (?=.*\d:\d\d).*\n(?=[!-9;-~]+:)")
_PADDED_BREAK = re.compile(rb"=[ \t]+(?=\r?\n)")  # which Python's decoder does not know
_NO_CONTENT = re.compile(r"application/(x-)?(pkcs7-signature|pgp-signature|applefile)")
_OF_A_PAGE = re.compile(r"text/css|.*javascript|font/.*|.*font-woff.*")
_WORD_CHARSET = re.compile(r"(?<==\?)[\w-]+(?=\?[BbQq]\?)")


def read_mail(data: bytes) -> Contents:
    require_mail_size(data)
    if data.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):  # it was saved by an editor
        data = read_text(data)[0].encode()
    data = data.lstrip() if b"\n" in data else data.lstrip().replace(b"\r", b"\n")  # as on an old Mac
    data = _PADDED_BREAK.sub(b"=", data) if re.search(rb"(?i)encoding:\s*quoted-printable", data) else data
    mails = [each for each in _NEXT_IN_MAILBOX.split(data) if each] if data.startswith(b"From ") else [data]
    if len(mails) > 1:
        return Contents(
            [f"[A mailbox of {len(mails)} mails]"],
            attached=[(f"mail {number}", each) for number, each in enumerate(mails, 1)],
        )
    try:
        return _read(email.message_from_bytes(data, policy=email.policy.default))
    except RecursionError:
        raise InvalidRequest("The mail's parts are nested too deeply.") from None


def _header(message: MIMEPart, name: str) -> str:
    """As it was written, but decoded. The parsers of addresses and dates would drop what they cannot read."""
    values = (value for key, value in message.raw_items() if key.lower() == name.lower())
    raw = " ".join(", ".join(values).split()).encode(errors="surrogateescape")
    text = _WORD_CHARSET.sub(lambda found: codec_of(found[0]) or found[0], read_text(raw)[0])
    return str(email.policy.default.header_factory("Subject", text))


def _decoded(data: bytes, charset: str | None) -> tuple[str, list[str]]:
    if codec := codec_of(charset):
        with contextlib.suppress(ValueError):
            return data.decode(codec), []
    return read_text(data, charset)


def _leaves(part: MIMEPart, is_related: bool = False) -> Iterator[MIMEPart]:
    if part.get_content_maintype() != "multipart" or not part.is_multipart():
        kind = part.get_content_type()
        if not (_NO_CONTENT.fullmatch(kind) or (is_related and _OF_A_PAGE.fullmatch(kind))):
            yield part
        return
    forms = [[*_leaves(each, part.get_content_subtype() == "related")] for each in part.iter_parts()]
    if part.get_content_subtype() == "alternative":
        # The last form is the richest. Another may still hold a file, and one may be an invitation.
        chosen = next((f for f in reversed(forms) if any(map(_has_words, f))), None)
        forms = [form if form is chosen else [e for e in form if not _is_body(e)] for form in forms]
    for form in forms:
        yield from form


def _is_body(part: MIMEPart) -> bool:
    is_text = (
        part.get_content_type() in ("text/plain", "text/html") or part.get_content_maintype() == "multipart"
    )
    return is_text and not part.is_attachment() and not part.get_filename()


def _has_words(part: MIMEPart) -> bool:
    return _is_body(part) and any(str(text).strip() for text in _body(part).parts)


def _payload(part: MIMEPart) -> bytes:
    if (encoding := str(part.get(_ENCODING, ""))) != encoding.strip():  # Python would leave it encoded
        part.replace_header(_ENCODING, encoding.strip())
    return data if isinstance(data := part.get_payload(decode=True), bytes) else b""


def _body(part: MIMEPart) -> Contents:
    try:
        text, warnings = _decoded(_payload(part), part.get_content_charset())
    except InvalidRequest:
        return Contents([], ["A part of its text is damaged, and was left out."])
    if str(part.get_param("format", "")).lower() == "flowed":  # a line that ends in a space goes on
        gap = "" if str(part.get_param("delsp", "")).lower() == "yes" else " "
        text = re.sub(r"(?<!\n--) \r?\n(?:>+ ?| )?(?=[^\r\n])", gap, text)
    contents = read_page(text, is_mail=True) if part.get_content_subtype() == "html" else Contents([text])
    contents.warnings += warnings
    return contents


def _file(part: MIMEPart) -> bytes | Contents:
    if part.get_content_maintype() == "message":
        inner = [*part.iter_parts()]
        if inner and not inner[0].keys() and part.get(_ENCODING, "").strip().lower() == "base64":
            inner[0][_ENCODING] = "base64"  # against the rules, so it was not parsed
            return _payload(inner[0])
        if part.get_content_subtype() in ("rfc822", "global") and inner:
            return _read(inner[0])
        return Contents(["\n".join(f"{key}: {value}" for each in inner for key, value in each.raw_items())])
    if (codec := codec_of(part.get_content_charset())) and part.get_content_maintype() == "text":
        with contextlib.suppress(ValueError):
            return _payload(part).decode(codec).encode()
    return _payload(part)


def _read(message: MIMEPart) -> Contents:
    is_sealed = re.fullmatch(r"multipart/encrypted|application/(x-)?pkcs7-mime", message.get_content_type())
    parts = [] if is_sealed else [*_leaves(message)]
    contents = letter(
        {name: _header(message, name) for name in _HEADERS}, [*map(_body, filter(_is_body, parts))]
    )
    contents.attached = [
        (part.get_filename() or part.get_content_type(), _file(part)) for part in parts if not _is_body(part)
    ]
    if is_sealed:
        contents.warnings.append(SEALED)
    if any(isinstance(each, email.errors.CloseBoundaryNotFoundDefect) for each in message.defects):
        contents.warnings.append("The mail is cut off, so its end is missing.")
    return contents
