"""A phone at the shared address. To ignore HTTPS errors is to tap through the browser's warning."""

import re

import pytest
from playwright.sync_api import expect

from tests.page.browser.test_pairing import is_last_save
from tests.support import files
from tests.support.hosts.lan import Lan, scan
from tests.support.models import voices

KEPT = "localStorage.getItem('key')"


@pytest.fixture(scope="module")
def lan(chromium):
    with Lan() as made:
        yield made


@pytest.fixture
def invitation(lan, talking):
    yield talking.http.post("/admin/share").json()
    talking.http.delete("/admin/share").raise_for_status()


def test_a_phone_pairs_from_the_qr_code_and_dictates(invitation, new_phone):
    phone = new_phone(ignore_https_errors=True, permissions=["microphone"])
    page = phone.page
    page.goto(scan("\n".join(invitation["qr"])))
    phone.wait_until_ready()
    assert page.url.startswith("https://192.168.") and page.evaluate("isSecureContext")
    phone.tap("Dictate")
    expect(phone.button("Dictate")).to_have_attribute("aria-pressed", "true")
    page.wait_for_timeout(1000 * voices.seconds(files.speech().read_bytes()))
    phone.tap("Dictate")
    expect(phone.field).to_have_value(re.compile("light", re.IGNORECASE))
    phone.tap("Settings")
    expect(page.get_by_role("link", name="install its authority")).to_be_visible()
    phone.assert_accessible()


@pytest.mark.parametrize("opens", ["its bookmark", "the new code"])
def test_a_phone_that_paired_over_http_keeps_its_chats(invitation, talking, new_phone, opens):
    name, key = talking.services.keys.add_guest("earlier", 0)
    talking.services.database.execute("UPDATE keys SET expires = expires - 86400 WHERE name = ?", name)
    phone, plain = new_phone(ignore_https_errors=True), invitation["server_url"].replace("https", "http")
    page = phone.page
    page.goto(talking.url)
    phone.type_key(key)
    phone.wait_until_ready()
    talking.will_say("Noted.")
    with page.expect_response(is_last_save):
        phone.ask("Remember the milk.")
    page.goto(f"{plain}/health")
    page.evaluate("(key) => localStorage.setItem('key', key)", key)  # as the last release left it

    sent = []
    page.on("request", lambda request: request.url.startswith("http:") and sent.append(request))
    page.goto(plain if opens == "its bookmark" else invitation["url"], wait_until="commit")
    phone.wait_until_ready()
    assert page.url.startswith("https:") and key not in page.url and page.evaluate(KEPT) == key
    phone.tap("Saved chats")
    expect(page.locator("#chat-list .open")).to_contain_text("Remember the milk")
    wire = str([(each.url.partition("#")[0], each.headers, each.post_data) for each in sent])
    assert "/pair" in wire and key not in wire and invitation["code"] not in wire

    page.goto(f"{plain}/health")
    assert page.evaluate(KEPT) is None
    page.goto(f"{invitation['server_url']}/#key={talking.add_key(opens)}")
    phone.wait_until_ready()
    assert page.evaluate(KEPT) == key


def test_a_new_phone_keeps_its_code_while_it_looks_for_an_earlier_key(invitation, talking, new_phone):
    name, _ = talking.services.keys.add_guest("earlier", 0)
    talking.services.database.execute("UPDATE keys SET expires = expires - 86400 WHERE name = ?", name)
    phone = new_phone(ignore_https_errors=True)
    phone.page.goto(invitation["url"], wait_until="commit")
    phone.wait_until_ready()
    assert phone.page.evaluate("sessionStorage.getItem('fetch')")
    assert talking.services.keys.by_secret(phone.page.evaluate(KEPT)).guest
