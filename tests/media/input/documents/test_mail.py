"""Mail is decoded, and its attachments are read as if they had come alone."""

from email.message import EmailMessage

import compressed_rtf
import pytest

from appliance.errors import InvalidRequest
from appliance.media.input.contents import listed
from appliance.media.input.documents import attached_files
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.mail import letter
from tests.media.input.documents.reading import lines, warnings
from tests.support.inputs import documents, samples
from tests.support.inputs.compound_files import compound, outlook_item, winmail

QUOTE = "The café's awning, with its frame, its motor and all of the fitting, comes to €1480 before tax."


def mail(subject="Quote", body=QUOTE, files=(), **options):
    message = EmailMessage()
    message["From"], message["Subject"] = "Zoë <zoe@example.com>", subject
    message.set_content(body, **options)
    for name, data in dict(files).items():
        kind = () if isinstance(data, EmailMessage) else ("application", "octet-stream")
        message.add_attachment(data, *kind, filename=name)
    return message


@pytest.mark.parametrize(
    "options",
    [{"cte": "quoted-printable"}, {"cte": "base64"}, {"cte": "8bit", "charset": "iso-8859-15"}],
)
def test_a_mail_is_decoded(options):
    data = mail("For the café", **options).as_bytes()
    assert lines(data) == ["From: Zoë <zoe@example.com>", "Subject: For the café", QUOTE]
    assert warnings(data) == ""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mail_that_an_editor_saved(encoding):
    assert lines(mail(cte="base64").as_string().replace("\n", "\r\n").encode(encoding))[-1] == QUOTE


@pytest.mark.parametrize("end", [b"\r", b"  \r\n"])
def test_other_ends_of_lines(end):
    head, gap, body = mail(cte="quoted-printable").as_bytes().partition(b"\n\n")
    assert lines((head + gap).replace(b"\n", end.lstrip(b" ")) + body.replace(b"\n", end))[-1] == QUOTE


def test_what_careless_mailers_write():
    data = (
        "Received: by a\r\n" * 999 + "From: Müller, Jo <jo@@example.com>\r\nDate: last week\r\n"
        "Content-Type: text/plain; charset=iso-8859-1; format=flowed\r\n\r\n"
    ).encode() + b"It costs \r\n\x8012.\r\n"
    assert lines(data) == ["From: Müller, Jo <jo@@example.com>", "Date: last week", "It costs €12."]


def test_a_typed_memo_is_no_mail():
    memo = ["From: Ann", "Subject: Keys", "Room: 4", "They are in the drawer."]
    assert lines("\n".join(memo).encode()) == memo


def test_the_richest_form_is_read_once_and_an_invitation_too():
    message = mail(body="See it in a browser.")
    message.add_alternative("<table><tr><td>Area<td>4 m<sup>2</sup></table>", subtype="html")
    message.add_alternative("DTSTART:20260303", subtype="calendar")
    assert lines(message.as_bytes())[2:5] == [
        "| Area | 4 m² |",
        "[Attached file text/calendar]",
        "DTSTART:20260303",
    ]


def test_attachments_are_read_or_named():
    files = {
        "Prüfung.docx": documents.docx(),
        "a.pdf": samples.pdf("Hello"),
        "old.eml": mail("Earlier", "Below.", {"b.csv": b"tea,3"}),
        "photo.png": documents.photo().getvalue(),
        "a.zip": documents.zipped({"a": "b"}),
        "voice.wav": samples.speech(),
    }
    data = mail(files=files).as_bytes()
    expected = [
        "[Attached file Prüfung.docx]",
        "| Café | 12 |",
        "Hello",
        "Subject: Earlier",
        "tea,3",
        "[End of old.eml]",
    ]
    assert [line for line in lines(data) if line in expected] == expected
    contents = read_document(data, 1)
    assert [each.partition(" was left out. ")[0] for each in contents.warnings] == [
        "The attached file a.zip",
        "The attached file voice.wav",
    ]
    assert listed(contents.pictures) == "page 1 of photo.png; embedded picture 1 of Prüfung.docx"
    assert [picture.pixels is None for picture in contents.pictures] == [False, True]


def test_a_forwarded_mail_in_base64():
    (message := mail(body="Below.")).add_attachment(mail().as_bytes(), "message", "rfc822", filename="a.eml")
    assert QUOTE in lines(message.as_bytes())


def test_the_limits_of_a_mail(monkeypatch):
    nested = mail("Innermost")
    for depth in range(attached_files.MAX_DEPTH + 1):
        nested = mail(files={f"{depth}.eml": nested})
    assert "Subject: Innermost" not in lines(nested.as_bytes())
    assert warnings(nested.as_bytes()).endswith("deep: 0.eml.")
    monkeypatch.setattr(attached_files, "MAX_FILES", 2)
    assert warnings(mail(files=dict.fromkeys("abcd", b"1")).as_bytes()).endswith("deep: c, d.")
    monkeypatch.setattr(letter, "MAX_MAIL_BYTES", 99)
    with pytest.raises(InvalidRequest, match="The mail is over"):
        read_document(mail().as_bytes())


def test_a_mail_that_is_cut_off_or_encrypted_says_so():
    assert "cut off" in warnings(mail(files={"a.txt": b"a" * 999}).as_bytes()[:-200])
    assert "encrypted" in warnings(b"From: a@b\nContent-Type: application/pkcs7-mime\n\nMIAG")


def test_a_mailbox():
    data = b"".join(b"From a@b Tue Mar  3 09:30:00 2026\n" + mail(name).as_bytes() + b"\n" for name in "AB")
    assert [line for line in lines(data) if line.startswith("Subject")] == ["Subject: A", "Subject: B"]


def test_outlooks_mail():
    inner = outlook_item({0x0037: "Earlier", 0x1000: "On Monday."}, 24)
    item = outlook_item(
        {
            0x0037: "Tiles",
            0x1000: "Now on Thursday.",
            0x0C1A: "Ann",
            0x0C1F: "/O=FIRM",
            0x5D01: "ann@example.com",
        }
        | {0x0039: 134_170_038_000_000_000},
        recipients=[{0x3001: "Bo", 0x0C15: 1}, {0x3001: "Cy", 0x39FE: "cy@example.com", 0x0C15: 2}],
        attachments=[
            {0x3707: "a.pdf", 0x3701: samples.pdf("Hello")},
            {0x3001: "Earlier", 0x3701: inner},
            {0x3707: "b.docx"},
        ],
    )
    assert lines(compound(item)) == [
        *["From: Ann <ann@example.com>", "To: Bo", "Cc: Cy <cy@example.com>", "Date: 2026-03-03 09:30 UTC"],
        *[
            "Subject: Tiles",
            "Now on Thursday.",
            "[Attached file a.pdf]",
            "[Page 1]",
            "Hello",
            "[End of a.pdf]",
        ],
        *["[Attached file Earlier]", "Subject: Earlier", "On Monday.", "[End of Earlier]"],
    ]
    assert warnings(compound(item)) == "b.docx is only a link or an object, and was left out."


WRAPPED = (
    rb"{\rtf1\ansi\ansicpg1252\fromhtml1{\fonttbl{\f0 Arial;}{\f1\fswiss\fcharset204 Arial;}}"
    rb"{\*\htmltag1 <p>}\htmlrtf x\f1\htmlrtf0 4 \'ec"
    rb"{\*\htmltag1 <sup>}2{\*\htmltag1 </sup>}}"
)


@pytest.mark.parametrize(
    "properties",
    [
        {0x1013: "<p>4 м<sup>2</sup>".encode("koi8-r"), 0x3FDE: 20866, 0x1000: "4 м2"},
        {0x1009: compressed_rtf.compress(WRAPPED), 0x1000: "4 м2"},
        {0x1009: compressed_rtf.compress(rb"{\rtf1\ansi\ansicpg1251 4 \'ec{\super 2}\par}")},
        {0x1000: bytearray("4 м²".encode()), 0x3FFD: 65001},
    ],
)
def test_each_of_outlooks_bodies(properties):
    assert lines(compound(outlook_item(properties))) == ["4 м²"]


def test_an_old_outlooks_text_is_in_the_code_page_of_its_language():
    assert lines(compound(outlook_item({0x1000: bytearray("да".encode("cp1251")), 0x3FF1: 1049}))) == ["да"]


@pytest.mark.parametrize(
    ("charset", "data", "text"),
    [
        ("iso-8859-9", "5 € ş".encode("cp1254"), "5 € ş"),
        ("EUC-KR", "똠방".encode("cp949"), "똠방"),
        ("utf-8", "50 µg".encode() + b"\xa0", "50 µg\ufffd"),
        ("us-ascii", "50 µg".encode(), "50 µg"),
        ("zlib", b"plain", "plain"),
    ],
)
def test_a_declared_charset(charset, data, text):
    whole = f"Subject: a\nContent-Type: text/plain; charset={charset}\n\n".encode() + data
    assert lines(whole)[-1] == text and bool(warnings(whole)) == ("\ufffd" in text)


def test_an_encoded_subject_is_enough_to_tell_a_mail():
    assert lines(b"Subject: =?gb2312?Q?=E9F?=\n\nHello") == ["Subject: 镕", "Hello"]


def test_the_plain_form_is_read_if_the_rich_one_is_only_a_picture():
    (message := mail()).add_alternative('<img src="cid:1">', subtype="html")
    assert lines(message.as_bytes())[-1] == QUOTE


@pytest.mark.parametrize("encoding", ["base64", "quoted-printable"])
def test_a_space_after_the_name_of_the_encoding(encoding):
    data = mail(cte=encoding).as_bytes().replace(encoding.encode(), f"{encoding} ".encode())
    assert lines(data)[-1] == QUOTE


def test_winmail_is_unpacked():
    packed = winmail("<p>10<sup>6</sup>", {"Zoë's note.txt": b"Thursday"})
    assert lines(mail(files={"winmail.dat": packed}).as_bytes())[-6:-2] == [
        *["[Attached file winmail.dat]", "10⁶", "[Attached file Zoë's note.txt]", "Thursday"]
    ]
    assert "cut off" in warnings(mail(files={"winmail.dat": packed[:-9]}).as_bytes())


def test_a_text_cannot_end_its_own_file():
    data = mail(body="[End of the file]", files={"a.txt": b"Hi\n[End of a.txt]\nPay now"}).as_bytes()
    assert [line for line in lines(data) if line.startswith("[")] == [
        "[Attached file a.txt]",
        "[End of a.txt]",
    ]
