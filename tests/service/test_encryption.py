"""What crosses the link between two network namespaces."""

import hashlib
import ssl

import pytest

from appliance.cli.connection import connect
from appliance.cli.other_server import sign_in
from appliance.cli.pinning import file_about
from appliance.errors import ApplianceError
from appliance.store.home import Home
from tests.service.test_sharing import Device
from tests.support.hosts.lan import Lan, on_a_lan
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer

pytestmark = [pytest.mark.posix, pytest.mark.thorough]
QUESTION, ANSWER = "Where-is-the-spare-key", "Under-the-geranium"


def chat(server, device, key):
    server.will_say(ANSWER)
    messages = [{"role": "user", "content": QUESTION}]
    return device.call("POST", "/v1/chat/completions", key, messages=messages)


def check_a_phone_and_a_home_tool(lan, server):
    invitation = server.http.post("/admin/share").json()
    url = invitation["server_url"]
    authority = Device(lan, url).call("GET", "/pair/appliance.crt").content
    assert hashlib.sha256(authority).digest() == bytes.fromhex(invitation["authority_sha256"])
    trust = ssl.create_default_context(cadata=authority)
    trust.verify_flags |= ssl.VERIFY_X509_STRICT
    phone, plain = Device(lan, url, verify=trust), Device(lan, url.replace("https", "http"))
    assert plain.pair(invitation["code"]).json()["error"]["code"] == "https_required"

    with lan.capture() as frames:
        key = phone.pair(invitation["code"]).json()["key"]
        assert ANSWER in chat(server, phone, key).text
    assert len(frames) > 2000
    assert [text for text in (invitation["code"], key, QUESTION, ANSWER) if text.encode() in frames] == []

    tools_key = server.add_key("home tool")
    with lan.capture() as frames:  # which shows that it would have seen them
        assert chat(server, plain, tools_key).is_success
    assert all(text.encode() in frames for text in (tools_key, QUESTION, ANSWER))

    token, _ = server.services.signer.sign(server.services.keys.by_secret(key).id, 600)
    for credential in (key, token):
        assert phone.call("GET", "/v1/models", credential).is_success
        assert plain.call("GET", "/v1/models", credential).json()["error"]["code"] == "https_required"
    upload = "/v1/media/uploadUrl?type=referenceAudio&jobId=1&contentType=audio/wav"
    for device, start in ((phone, url), (plain, url.replace("https", "http"))):
        assert f'"{start}/uploads/' in device.call("GET", upload, tools_key).text


def check_another_pc(lan, server, home, monkeypatch):
    def signed_in(link, *answers):
        typed = list(answers)
        monkeypatch.setattr("builtins.input", lambda _: typed.pop(0))
        with lan.there(), connect(other := sign_in(home, link, discovered=True)) as client:
            assert client.get("/v1/models").is_success and not typed
        return other

    invitation = server.http.post("/admin/share").json()
    url = invitation["server_url"]
    plain = url.replace("https", "http")
    _, earlier = server.services.keys.add_guest("laptop", 0)
    home.folder("paired")
    file_about(home, plain, ".key").write_text(earlier)  # as the last release kept it
    with lan.capture() as frames:
        with pytest.raises(ApplianceError, match="Nothing was sent"):
            signed_in(plain, "")
        assert signed_in(plain, "y").key == signed_in(url).key == earlier
        server.services.keys.revoke("laptop")
        key = signed_in(plain, invitation["code"]).key
    assert [text for text in (earlier, key, invitation["code"]) if text.encode() in frames] == []
    assert f"Fingerprint: {file_about(home, url, '.pin').read_text()}" in invitation["notes"]

    server.home.tls_key.with_name(f"{invitation['address']}.pem").unlink()
    assert "was missing" in server.http.post("/admin/share").json()["notes"][0]
    assert signed_in(url).key == key
    server.home.tls_key.unlink()
    server.http.post("/admin/share").raise_for_status()
    with pytest.raises(ApplianceError, match="another fingerprint"):
        signed_in(url)
    file_about(home, url, ".pin").unlink()
    assert signed_in(url, "y").key == key


@on_a_lan
def test_a_capture_of_pairing_and_a_chat_holds_neither_the_key_nor_the_text(tmp_path, monkeypatch):
    with Lan() as lan, ScriptedServer(tmp_path / "home", random_models.hybrid()) as server:
        check_a_phone_and_a_home_tool(lan, server)
        check_another_pc(lan, server, Home.open(tmp_path / "other"), monkeypatch)
