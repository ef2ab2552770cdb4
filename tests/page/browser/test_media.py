"""Tools, on doubles of their back ends, and speech, on trained models."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.page.browser.wifi import Wifi
from tests.support import files
from tests.support.models import voices

# Keeps what is sent to the loudspeaker.
LISTENER = """
window.played = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when) {
  played.push(...this.buffer.getChannelData(0));
  start.call(this, when);
};
"""


def call(tool, prompt):
    argument = f"<parameter=prompt>\n{prompt}\n</parameter>"
    return f"<tool_call>\n<function={tool}>\n{argument}\n</function>\n</tool_call>"


@pytest.fixture
def painter(media_server):
    """It stalls until it is told to flow."""
    media_server.endpoint.requests.clear()
    media_server.endpoint.flowing.clear()
    yield media_server.endpoint
    media_server.endpoint.flowing.set()


def test_tools_show_their_progress_and_what_they_make(phone, media_server, painter):
    media_server.will_say(call("generate_image", "a teal square"), call("generate_video", "a lawn"), "Done.")
    phone.join(media_server).send("Generate an image and a video")
    expect(phone.replies).to_contain_text("Running generate_image")
    expect(phone.page.get_by_role("progressbar")).to_be_visible()
    painter.flowing.set()
    expect(phone.finished().locator(".markdown")).to_have_text("Done.")
    expect(phone.replies.get_by_role("img", name="a teal square")).to_have_js_property("naturalWidth", 64)
    expect(phone.replies.locator("video")).not_to_have_js_property("videoWidth", 0)
    expect(phone.replies.locator("img")).to_have_count(1)
    phone.assert_accessible()


def test_a_tool_is_not_run_again_unasked(phone, media_server, painter):
    media_server.will_say(call("generate_image", "a teal square"))
    with Wifi(media_server.url) as wifi:
        phone.join(media_server, wifi.url).send("Generate an image")
        expect(phone.replies).to_contain_text("Running generate_image")
        wifi.drop()
        expect(phone.finished()).to_contain_text("was not repeated")
    assert len(media_server.prompts) == 1


def test_it_says_why_there_is_no_speech(phone, media_server):
    media_server.will_say("Hello.")
    phone.join(media_server).ask("Hi")
    phone.tap("Dictate")
    expect(phone.notice).to_contain_text("no model that hears")
    phone.tap("Read aloud")
    expect(phone.notice).to_contain_text("speech")


def test_dictation_and_reading_aloud(phone, talking):
    phone.page.add_init_script(LISTENER)
    phone.page.context.grant_permissions(["microphone"])
    phone.join(talking).tap("Dictate")
    expect(phone.button("Dictate")).to_have_attribute("aria-pressed", "true")
    phone.page.wait_for_timeout(1000 * voices.seconds(files.speech().read_bytes()))
    phone.tap("Dictate")
    expect(phone.field).to_have_value(re.compile("light", re.IGNORECASE))

    talking.will_say("The **kitchen** light is on.")
    phone.ask("Thanks")
    phone.tap("Read aloud")
    expect(phone.button("Stop reading")).to_be_visible()
    expect(phone.button("Read aloud")).to_be_visible()
    sound = (np.array(phone.page.evaluate("played.join()").split(","), float) * 32768).astype("<i2")
    assert voices.heard(talking, sound.tobytes()) == "the kitchen light is on"
