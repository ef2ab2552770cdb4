import httpx2
import pytest

from appliance.api.sogni import tickets
from tests.support.inputs import samples

SLOT = {"jobId": "job", "imageId": "one", "type": "referenceImage"}


def address(server, key=None, **slot):
    headers = {"authorization": f"Bearer {key}"} if key else {}
    return server.http.get("/v1/image/uploadUrl", params=SLOT | slot, headers=headers).json()["data"][
        "uploadUrl"
    ]


def link(server, key=None, **slot):
    headers = {"authorization": f"Bearer {key}"} if key else {}
    return server.http.get("/v1/image/downloadUrl", params=SLOT | slot, headers=headers)


def put(url, content):
    return httpx2.put(url, content=content, trust_env=False, timeout=60)


def test_an_address_takes_one_file_and_only_its_account_finds_it(media_server):
    url = address(media_server)
    assert link(media_server).json()["status"] == "error"
    assert put(url, b"not media").status_code == 400
    assert [put(url, samples.png(1)).status_code for _ in range(2)] == [200, 404]
    assert media_server.http.get(link(media_server).json()["data"]["downloadUrl"]).content == samples.png(1)
    assert link(media_server, imageId="two").status_code == 404
    assert link(media_server, media_server.services.keys.add("neighbour")).status_code == 404


def test_an_address_needs_a_key_and_ends_with_it_or_with_its_time(media_server, monkeypatch):
    assert (
        media_server.http.get("/v1/media/uploadUrl", params=SLOT, headers={"authorization": ""}).status_code
        == 401
    )
    url = address(media_server, media_server.services.keys.add("leaving"))
    media_server.services.keys.revoke("leaving")
    assert put(url, samples.png(1)).status_code == 401
    monkeypatch.setattr(tickets, "LIFETIME_SECONDS", -1)
    assert put(address(media_server), samples.png(1)).status_code == 404


@pytest.mark.parametrize("slot", [{"jobId": ""}, {"type": "x" * 256}])
def test_a_bad_name_is_refused(media_server, slot):
    response = media_server.http.get("/v1/media/uploadUrl", params=SLOT | slot)
    assert (response.status_code, min(slot) in response.text) == (400, True)


def test_a_model_sees_an_upload_by_its_link(senses):
    url = put(address(senses), samples.png(1)).json()["data"]["downloadUrl"]

    def asking(source):
        content = [{"type": "image_url", "image_url": {"url": source}}]
        return {"model": "seeing", "messages": [{"role": "user", "content": content}]}

    linked, inline = (
        senses.chat(**asking(each), max_tokens=1) for each in (url, samples.uri(samples.png(1)))
    )
    assert linked["usage"]["prompt_tokens"] == inline["usage"]["prompt_tokens"]
    assert "expired" in senses.post(**asking(f"{senses.url}/assets/{'0' * 32}.png")).text
    body = asking(url) | {"sampling": {"max_tokens": 1, "sogni_tools": False}}
    run_id = senses.http.post("/v1/chat/runs", json=body).json()["data"]["run"]["runId"]
    assert '"status":"completed"' in senses.http.get(f"/v1/chat/runs/{run_id}/events/stream").text
