"""The real Home Assistant, set up only from what `connect` prints, on the scripted model."""

import pytest

from appliance.programs.known import find_program
from tests.support.clients import home_assistant
from tests.support.clients.home_assistant import HomeAssistant, by_labels
from tests.support.clients.printed_settings import form
from tests.support.hosts.isolated import isolated
from tests.support.models.clients_model import call, connect, latest, open_server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def set_up(house, settings):
    """Returns the conversation agent, and the AI task."""
    entry = house.add_integration("ollama", by_labels(form(settings, "> Ollama"), "ollama", "user"))
    entities = []
    for heading, kind, domain in (
        ("Add conversation agent", "conversation", "conversation"),
        ("Add AI task", "ai_task_data", "ai_task"),
    ):
        fields = by_labels(form(settings, heading), "ollama", "set_options", kind)
        if choice := fields.get("llm_hass_api"):
            fields["llm_hass_api"] = [choice.lower()]
        house.add_subentry(entry, kind, fields)
        entities.append(house.entity(entry, domain))
    return entities


@isolated(home_assistant.install, offline_only=False)
def test_home_assistant(tmp_path):
    """At the least context that gets no warning."""
    with (
        open_server(tmp_path / "server", find_program("home-assistant").min_context) as server,
        HomeAssistant(tmp_path / "house") as house,
    ):
        agent, task = set_up(house, connect(server, "home-assistant"))

        assert house.state("light.bed_light") == "off"
        server.will_say(call("intent__HassTurnOn", name="Bed Light"), "It is on.")
        answer, conversation = house.converse(agent, "It is dark by the bed")
        assert (answer, house.state("light.bed_light")) == ("It is on.", "on")

        server.will_say(call("intent__HassTurnOff", name="Bed Light"), "It is off.")
        assert house.converse(agent, "Undo that", conversation)[0] == "It is off."
        assert house.state("light.bed_light") == "off"
        assert "It is dark by the bed" in server.prompts[0]

        for number in range(10):  # each look at the house is over a tenth of the context
            server.will_say(call("homeassistant__GetLiveContext"), f"All is well, {number}.")
            assert house.converse(agent, "How is the house?", conversation)[0] == f"All is well, {number}."
            assert "Bed Light" in latest(server.prompts[-1])
        assert "It is dark by the bed" not in server.prompts[-1]
        assert "All is well, 8." in server.prompts[-1]

        server.will_say('{"rooms": ["hall", "loft"]}')
        rooms = {"selector": {"select": {"options": ["hall", "loft"], "multiple": True}}, "required": True}
        request = {
            "entity_id": task,
            "task_name": "a",
            "instructions": "Which?",
            "structure": {"rooms": rooms},
        }
        result = house.post("/api/services/ai_task/generate_data?return_response", **request)
        assert result["service_response"]["data"] == {"rooms": ["hall", "loft"]}
