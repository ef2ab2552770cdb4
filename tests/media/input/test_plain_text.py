"""Text and tables, as Windows and spreadsheets save them, read the same as clean ones."""

from collections import Counter

import pytest
from faker import Faker

from appliance.errors import InvalidRequest
from appliance.media.input.documents.any_document import read_document
from appliance.media.input.documents.plain_text import read_text
from tests.support.inputs.documents import text_of

TABLE = "Name;Preis\nMüller;12,50 €\n"
SENTENCES = {
    "cp1252": "Le cœur a ses raisons que la raison ne connaît point. Déjà vu à Noël, près du château.",
    "cp1250": "Wczoraj pojechaliśmy do Łodzi, żeby odwiedzić naszą babcię i kupić świeże jabłka.",
    "cp1251": "Вчера мы поехали в город, чтобы купить свежего хлеба и молока.",
    "cp1253": "Καλημέρα κόσμε, σήμερα ο καιρός είναι πολύ καλός στην Αθήνα.",  # noqa: RUF001
    "cp1254": "Bugün hava çok güzel, şehirde yürüyüş yapmak için dışarı çıkacağız.",  # noqa: RUF001
    "cp1255": "שלום עולם, מה שלומך היום ואיך מזג האוויר",
    "cp1256": "مرحبا بالعالم كيف حالك اليوم وكيف الطقس",
    "cp874": "สวัสดีครับ วันนี้อากาศดีมาก เราจะไปเที่ยวกัน",
    "cp932": "今日は天気がとても良いですね。①から始めます。",
    "gbk": "今天天气很好。我们去公园散步吧。",
    "cp950": "今天天氣很好。我們去公園散步吧。",
    "cp949": "안녕하세요 오늘 날씨가 정말 좋네요",
    "koi8-r": "Вчера мы поехали в город, чтобы купить свежего хлеба и молока.",
    "cp866": "Вчера мы поехали в город, чтобы купить свежего хлеба и молока.",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("newline", "end"), [("\n", ""), ("\r\n", "\x1a"), ("\r", "")])
def test_a_table_however_it_was_saved(encoding, newline, end):
    assert text_of(read_document((TABLE.replace("\n", newline) + end).encode(encoding))) == TABLE


@pytest.mark.parametrize("encoding", SENTENCES)
def test_a_code_page_is_detected(encoding):
    text = f"{SENTENCES[encoding]}\n" * 4
    assert read_text(text.encode(encoding))[0] == text


def test_the_evidence_may_come_late():
    text = "1,2,3\n" * 50_000 + SENTENCES["cp1256"] * 3
    assert read_text(text.encode("cp1256"))[0] == text


def test_a_guess_names_the_code_page_and_the_fix():
    text, (warning,) = read_text("Invoice\r\nTotal: £45".encode("cp1252"))
    assert text == "Invoice\nTotal: £45"
    assert "read as windows-1252" in warning and "save it as UTF-8" in warning


def test_a_log_with_nuls_from_a_power_cut_is_read():
    text, (warning,) = read_text(b"09:00 started\r\n" + bytes(4096) + b"09:07 started again\r\n")
    assert text == "09:00 started\n09:07 started again\n" and "line 2" in warning


@pytest.mark.parametrize("data", [bytes(99), b"ab\0", b"a field\0" * 20, b"some words in a header\0\x01\x02"])
def test_nuls_otherwise_mean_that_it_is_no_text(data):
    with pytest.raises(InvalidRequest, match="is not a picture"):
        read_text(data)


def test_a_page_in_a_code_page():
    assert text_of(read_document(f"<html><p>{SENTENCES['cp1250']}".encode("cp1250"))) == SENTENCES["cp1250"]


LOCALES = {
    "cp1252": "de_DE fr_FR es_ES pt_BR sv_SE", "cp1250": "pl_PL cs_CZ hu_HU", "cp1251": "ru_RU",
    "cp1253": "el_GR", "cp1254": "tr_TR", "cp1255": "he_IL", "cp1256": "ar_AA", "cp1257": "lt_LT",
    "cp874": "th_TH", "cp932": "ja_JP", "gbk": "zh_CN", "cp950": "zh_TW", "cp949": "ko_KR",
}  # fmt: skip


@pytest.mark.thorough
@pytest.mark.parametrize(("rows", "min_right"), [(2, 0.9), (10, 0.95), (100, 0.98)])
def test_lists_of_names_are_never_misread_without_a_warning(rows, min_right):
    outcomes = Counter()
    for encoding, locale in ((page, each) for page, own in LOCALES.items() for each in own.split()):
        (people := Faker(locale)).seed_instance(7)
        for _ in range(10):
            table = "".join(f"{people.name()};{people.city()};{row},50\n" for row in range(rows))
            if not (data := table.encode(encoding, "ignore")).isascii():
                text, warnings = read_text(data)
                outcomes[
                    "right" if text == data.decode(encoding) else "warned" if warnings else "silent"
                ] += 1
    print(rows, outcomes)
    assert outcomes["silent"] == 0 and outcomes["right"] >= min_right * outcomes.total()


def test_a_stray_byte_in_a_text_is_never_silent():
    assert "not UTF-8" in read_text("50 µg".encode() + b"\xa0")[1][0]


def test_far_too_much_text_is_refused_before_it_is_decoded(monkeypatch):
    monkeypatch.setattr(
        "chardetng_py.detect", lambda data, tld: "windows-1252" if len(data) < 1e6 else pytest.fail("read")
    )
    with pytest.raises(InvalidRequest, match="characters of text"):
        read_document(b"caf\xe9\n" * 7_000_000)
