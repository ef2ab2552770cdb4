"""A guest's key reaches its last day."""

from playwright.sync_api import expect

from tests.page.browser.test_pairing import is_last_save
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer


def test_an_expired_guest_pairs_again_and_has_its_chats(home, new_phone):
    with ScriptedServer(home.root, random_models.hybrid()) as server:
        phone, pairing = new_phone(), server.services.sharing.pairing
        page = phone.page
        page.goto(f"{server.url}/#pair={pairing.new_code().text}")
        phone.wait_until_ready()
        server.will_say("Hello.")
        with page.expect_response(is_last_save):
            phone.ask("Remember the milk.")
        server.services.database.execute("UPDATE keys SET expires = 1 WHERE guest")
        phone.send("Still there?")
        expect(page.get_by_role("alert")).to_contain_text("Pair again")
        page.reload()
        expect(page.get_by_role("alert")).to_contain_text("Pair again")
        phone.type_key(pairing.new_code().text)
        phone.wait_until_ready()
        phone.tap("Saved chats")
        expect(page.locator("#chat-list .open")).to_contain_text("Remember the milk")
        page.close()
