"""A phone and a PC on one network, with the real command and the starter model."""

import base64
import re

import pytest
import tomlkit
from playwright.sync_api import expect

from appliance.models.starter import STARTER_ID
from tests.support.hosts.lan import Lan, scan
from tests.support.inputs import documents, samples
from tests.support.models import projectors
from tests.support.random_weights import random_models
from tests.support.server import Server, make_home, run, wait_until


@pytest.fixture(scope="module")
def pc(chromium, tmp_path_factory):
    """The browser keeps this namespace, so the server gets the other one."""
    home = make_home(tmp_path_factory.mktemp("pc") / "home")
    seeing = {"path": str(random_models.hybrid()), "projector": str(projectors.projector(64, "qwen"))}
    models = {STARTER_ID: {"threads": 1}, "seeing": seeing}
    tiers = {"starter": {"presets": {"default": {"temperature": 0}}}}
    (home / "models.toml").write_text(
        tomlkit.dumps({"default": STARTER_ID, "models": models, "tiers": tiers})
    )
    with Lan() as lan:
        with lan.there():
            server = Server(home, "--ctx", 1024)

        def command(*arguments):
            with lan.there():
                done = run(*arguments, home=home)
            assert done.returncode == 0, done.stderr
            return done.stdout

        with server:
            yield command


def is_last_save(response):
    return response.request.method == "PUT" and not response.request.post_data_json["messages"][-1]["note"]


def test_pair_chat_attach_reload_and_be_revoked(pc, new_phone):
    phone = new_phone(user_agent="Mozilla/5.0 (Linux; Android 10; K) Mobile", ignore_https_errors=True)
    link = scan(pc("share", "on"))
    page = phone.page
    page.goto(link)
    phone.wait_until_ready()
    assert "pair" not in page.url and page.evaluate("isSecureContext")
    phone.assert_accessible()
    expect(phone.ask("What is the capital of Japan?")).to_contain_text("Tokyo")

    phone.tap("New chat")
    pets = b"My dog is called Biscuit."
    phone.attach("pets.txt", pets)
    with page.expect_response(is_last_save):
        expect(phone.ask("What is my dog called?")).to_contain_text("Biscuit")
    page.reload()
    expect(phone.questions.get_by_role("listitem")).to_have_text("pets.txt")
    expect(phone.replies).to_contain_text("Biscuit")
    with page.expect_response("**/chat/completions") as answer:
        phone.ask("Is that a good name?")
    assert answer.value.ok and base64.b64encode(pets).decode() in answer.value.request.post_data
    phone.tap("Dictate")
    expect(phone.notice).to_contain_text("no model that hears")
    phone.attach(
        "letter.pdf", documents.pdf(documents.typed("Hello"), documents.scanned()), "application/pdf"
    )
    phone.ask("Say OK.")
    expect(phone.notice).to_contain_text("letter.pdf: Left out, as this model cannot see: scanned page 2.")

    latecomer = new_phone(ignore_https_errors=True)
    latecomer.page.goto(link)
    expect(latecomer.page.get_by_role("alert")).to_contain_text("used or expired")
    latecomer.assert_accessible()
    fresh = scan(pc("share", "on"))
    with page.expect_event("load"):
        page.goto(fresh)  # scanning again keeps the key, and leaves the code unused
    phone.wait_until_ready()
    phone.tap("Saved chats")
    expect(page.locator("#chat-list .open")).to_have_count(2)
    phone.tap("Close")
    latecomer.type_key(fresh.partition("=")[2].lower())
    latecomer.tap("Saved chats")
    expect(latecomer.page.get_by_role("dialog")).to_contain_text("No chats yet.")

    latecomer.tap("Close")
    latecomer.page.get_by_label("Model", exact=True).select_option("seeing")  # of random weights
    latecomer.attach("photo.png", samples.png(), "image/png")
    with latecomer.page.expect_response("**/chat/completions") as answer:
        latecomer.send("What is this?")
    assert answer.value.ok and "data:image/png" in answer.value.request.post_data
    latecomer.page.close()

    pc("keys", "revoke", re.search(r"\S*android\S*", pc("keys", "list"))[0])
    phone.send("Hello?")
    expect(page.get_by_role("alert")).to_contain_text("revoked")
    expect(phone.field).to_be_hidden()
    kept = "import('/page/storage.js').then((storage) => storage.recall('key'))"
    wait_until(lambda: page.evaluate(kept) is None)
