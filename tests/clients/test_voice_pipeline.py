"""The real Home Assistant finds the server, and takes speech to a light turned on and a spoken answer."""

import pytest

from appliance.programs.known import find_program
from tests.clients.test_home_assistant import set_up
from tests.support import files
from tests.support.clients import home_assistant
from tests.support.clients.home_assistant import HomeAssistant
from tests.support.clients.printed_settings import form
from tests.support.clients.wyoming_client import pcm_of
from tests.support.hosts.isolated import isolated
from tests.support.inputs import samples
from tests.support.models import voices
from tests.support.models.clients_model import call, connect, open_server
from tests.support.models.voices import heard, words

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

ANSWER = "**The kitchen light is on.** It is 21°C in there. Is there anything else that you would like?"


def prepare():
    home_assistant.install()
    files.kokoro(), files.piper(), files.whisper("base"), files.speech()


def add_what_it_discovered(house):
    (flow,) = house.wait_for(
        lambda: [
            each for each in house.command("config_entries/flow/progress") if each["handler"] == "wyoming"
        ]
    )
    assert flow["context"]["source"] == "zeroconf"
    return house.post(f"/api/config/config_entries/flow/{flow['flow_id']}")["result"]["entry_id"]


def run_pipeline(house, pipeline, pcm):
    """Its events' data, by their type, and the sound of its answer."""
    stages = {"start_stage": "stt", "end_stage": "tts", "timeout": 600}
    house.command("assist_pipeline/run", pipeline=pipeline, input={"sample_rate": 16000}, **stages)
    events = {}
    while "run-end" not in events:
        event = house.receive()["event"]
        assert event["type"] != "error", f"{event}\n{house.log.read_text()[-4000:]}"
        events[event["type"]] = event["data"]
        if event["type"] == "stt-start":
            channel = bytes([events["run-start"]["runner_data"]["stt_binary_handler_id"]])
            for start in [*range(0, len(pcm), 640), len(pcm)]:  # an empty piece ends it
                house.socket.send(channel + pcm[start : start + 640])
    return events, house.http.get(events["tts-end"]["tts_output"]["url"]).raise_for_status().content


@isolated(prepare, offline_only=False)
def test_a_voice_command(tmp_path):
    whisper = {"backend": "whisper", "path": str(files.whisper("base"))}
    context = find_program("home-assistant").min_context
    with (
        open_server(tmp_path / "server", context, kokoro=voices.kokoro(), whisper=whisper) as server,
        HomeAssistant(tmp_path / "house", "assist_pipeline:\nzeroconf:\n") as house,
    ):
        settings = connect(server, "home-assistant", "--address", "127.0.0.1")
        agent, _ = set_up(house, settings)
        entry = add_what_it_discovered(house)
        assistant = form(settings, "Voice assistants")
        pipeline = house.command(
            "assist_pipeline/pipeline/create",
            name="Appliance",
            **dict.fromkeys(["language", "conversation_language", "stt_language"], "en"),
            **dict.fromkeys(["wake_word_entity", "wake_word_id"]),
            conversation_engine=agent,
            stt_engine=house.entity(entry, "stt"),
            tts_engine=(speaker := house.entity(entry, "tts")),
            tts_language="en-US",
            tts_voice=house.command("tts/engine/voices", engine_id=speaker, language="en-US")["voices"][0][
                "voice_id"
            ],
        )
        assert pipeline["tts_voice"] == assistant["Voice"] == "af_heart"

        house.post("/api/services/light/turn_off", entity_id="light.kitchen_lights")
        assert house.state("light.kitchen_lights") == "off"
        server.will_say(call("intent__HassTurnOn", name="Kitchen Lights"), ANSWER)
        events, sound = run_pipeline(house, pipeline["id"], pcm_of(samples.speech()) + bytes(32000))

        said = events["stt-end"]["stt_output"]["text"]
        assert (words(said), said in server.prompts[0]) == (words(files.SENTENCE), True)
        assert house.state("light.kitchen_lights") == "on"
        assert heard(server, sound).startswith("the kitchen light is on it is 21 degrees celsius in there")
