"""What a paired device may do. Sharing stays off here; tests/service/test_sharing.py turns it on."""

import httpx2
import pytest

from appliance.service.lan import addresses
from appliance.service.lan.sharing import RELAY_ADDRESS
from tests.api.test_access import each_route
from tests.support.inputs.weather import SCHEMA

WEATHER = {"type": "function", "function": {"name": "get_weather", "parameters": SCHEMA}}


@pytest.fixture
def guest(qwen):
    code = qwen.services.sharing.pairing.new_code().text
    paired = httpx2.post(f"{qwen.url}/pair", json={"code": code, "name": "Pixel"}).json()
    qwen.services.keys.set_limit(paired["name"], 0)
    with httpx2.Client(base_url=qwen.url, headers={"api-key": paired["key"]}, timeout=60) as client:
        yield client
    qwen.services.keys.revoke(paired["name"])


def test_a_guest_has_chat_speech_and_its_saved_chats_and_nothing_else(qwen, guest):
    def statuses(client):
        return {route: client.request(*route).status_code for route in each_route()}

    with httpx2.Client(base_url=qwen.url) as stranger:
        keyed = {route for route, code in statuses(stranger).items() if code == 401}
    allowed = {
        path for (method, path), code in statuses(guest).items() if code != 403 and (method, path) in keyed
    }
    assert {"/".join(path.split("/")[:3]) for path in allowed if not path.startswith("/app/")} == {
        "/v1/models",
        "/v1/chat",
        "/v1/audio",
    }
    assert {"/app/conversations", "/v1/audio/speech", "/v1/audio/transcriptions"} <= allowed
    assert "/v1/chat/runs" not in allowed
    assert guest.get("/v1/v1/account/me").status_code == guest.post("/v1/api/chat").status_code == 403


def test_a_guest_is_offered_none_of_the_servers_tools(qwen, guest):
    key = guest.headers["api-key"]
    qwen.will_say("Hi.", "Hi.", "Hi.")
    for caller in (None, key):
        assert qwen.post(caller, sogni_tools=True, sogni_tool_execution=False).status_code == 200
    assert qwen.post(key, tools=[WEATHER]).status_code == 200
    assert ["generate_image" in prompt for prompt in qwen.prompts] == [True, False, False]
    assert WEATHER["function"]["name"] in qwen.prompts[2]
    forced = {"type": "function", "function": {"name": "generate_image"}}
    assert qwen.post(key, tool_choice=forced).status_code == 403


@pytest.mark.wine
def test_the_relays_address_is_refused_while_sharing_is_off(qwen):
    with httpx2.Client(transport=httpx2.HTTPTransport(local_address=RELAY_ADDRESS)) as client:
        assert client.get(f"{qwen.url}/admin/keys", headers={"api-key": qwen.key}).status_code == 503


def test_the_address_of_a_real_adapter_comes_first():
    adapters = {
        "172.20.0.1": "vEthernet (WSL (Hyper-V firewall))",
        "192.168.56.1": "Ethernet 2",
        "192.168.80.1": "VMware Network Adapter VMnet8",
        "10.0.0.7": "Wi-Fi",
    }
    assert min(adapters.items(), key=lambda pair: addresses._remoteness(*pair))[0] == "10.0.0.7"
