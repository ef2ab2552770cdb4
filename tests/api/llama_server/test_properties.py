"""What clients ask about a model, and the routes' other names."""

import json

import httpx2
import numpy as np
import pytest
import tomlkit

from tests.api.llama_server.calls import answer, refusal
from tests.support.models import adapters
from tests.support.random_weights import tiny_models
from tests.support.server import HELLO, Server, wait_until


def test_what_frigate_reads(senses):
    cards = {card["id"]: card for card in senses.http.get("/v1/models").json()["data"]}
    card, properties = cards["seeing"], senses.http.get("/props", params={"model": "seeing"}).json()
    assert "image" in card["architecture"]["input_modalities"]
    context = properties["default_generation_settings"]["n_ctx"]
    assert card["meta"]["n_ctx"] == card["max_model_len"] == card["context_length"] == context
    assert (card["meta"]["n_vocab"], card["meta"]["n_embd"]) == (151_936, 64)
    assert properties["modalities"]["vision"] and properties["chat_template_caps"]["supports_tools"]
    assert "enable_thinking" in properties["chat_template"]
    assert not senses.http.get("/props").json()["modalities"]["vision"]
    assert cards["whisper"]["meta"] is None


def test_properties_name_no_folder(server):
    server.say(max_tokens=1)
    properties = server.http.get("/props").json()
    assert properties["model_path"] == "SmolLM2-135M-Instruct.Q8_0.gguf"
    assert (properties["eos_token"], properties["is_sleeping"]) == ("<|im_end|>", False)
    usual = properties["default_generation_settings"]
    assert (usual["n_ctx"], usual["params"]["temperature"]) == (2048, 0.2)
    assert server.http.get("/props", params={"model": "absent"}).status_code == 404


def test_a_slot_is_busy_until_its_client_leaves(server):
    def busy():
        return sum(slot["is_processing"] for slot in server.http.get("/slots").json())

    endless = {"prompt": "1, 2,", "ignore_eos": True, "stream": True}
    with server.http.stream("POST", "/completion", json=endless) as response:
        lines = response.iter_lines()
        assert json.loads(next(lines)[6:])["content"]
        wait_until(busy)
    wait_until(lambda: not busy())
    assert "prompt cache" in refusal(server, "/slots/0?action=save")["message"]


def test_routes_without_their_version(server):
    assert server.http.get("/models").json() == server.http.get("/v1/models").json()
    assert server.http.get("/v1/health").json()["status"] == "ok"
    assert answer(server, "/chat/completions", messages=HELLO, max_tokens=1)["object"] == "chat.completion"
    assert answer(server, "/responses", input="Hi", max_output_tokens=1)["object"] == "response"
    assert answer(server, "/completions", prompt="Hi", n_predict=1)["stop"]


def test_each_route_needs_a_key_that_may_use_the_model(senses):
    limited = {"authorization": f"Bearer {senses.add_key('only minilm', '--model', 'minilm')}"}
    body = {"model": "seeing", "prompt": "a", "content": "a", "messages": HELLO}
    posted = ("completion", "infill", "tokenize", "detokenize", "apply-template", "chat/completions")
    calls = [("POST", path) for path in posted] + [("GET", p) for p in ("props", "slots", "lora-adapters")]
    with httpx2.Client(base_url=senses.url, params={"model": "seeing"}) as stranger:
        for method, path in calls:
            sent = {"json": body} if method == "POST" else {}
            statuses = [stranger.request(method, path, headers=h, **sent).status_code for h in ({}, limited)]
            assert statuses == [401, 403], path


def test_embeddings_in_llama_servers_form(senses):
    usual = answer(senses, "/v1/embeddings", input="a cat")["data"][0]["embedding"]
    first, second = answer(senses, "/embeddings", content=["a cat", {"prompt_string": "a cat"}])
    assert (first["index"], second["index"]) == (0, 1)
    assert np.allclose(first["embedding"] + second["embedding"], usual, atol=1e-3)
    (raw,), (taxicab,) = (
        answer(senses, "/embedding", content="a cat", embd_normalize=n)[0]["embedding"] for n in (-1, 1)
    )
    assert np.allclose(raw / np.linalg.norm(raw), usual, atol=1e-3) and np.linalg.norm(raw) > 2
    assert np.abs(taxicab).sum() == pytest.approx(1, abs=1e-4)
    picture = {"prompt_string": "<__media__>", "multimodal_data": ["AAAA"]}
    assert "only text" in refusal(senses, "/embeddings", content=[picture])["message"]


def test_reranking_with_texts_gives_a_bare_list(senses):
    texts = ["a cat", "the tax return"]
    usual = answer(senses, "/v1/rerank", query="pets", documents=texts)["results"]
    bare = answer(senses, "/reranking", query="pets", texts=texts, return_text=True)
    assert [(each["index"], each["text"]) for each in bare] == [
        (r["index"], texts[r["index"]]) for r in usual
    ]
    assert refusal(senses, "/rerank", query="pets")["param"] == "documents"


@pytest.mark.thorough
def test_adapters_are_listed_and_keep_their_scales(home, tmp_path):
    model = tiny_models.path("attention")
    adapter = {"path": str(adapters.write_adapter(tmp_path / "style.gguf", model)), "scale": 0.5}
    models = {"tuned": {"path": str(model), "adapters": [adapter]}}
    home.catalogue.write_text(tomlkit.dumps({"default": "tuned", "models": models}))
    with Server(home.root) as server:
        listed = server.http.get("/lora-adapters").json()
        assert listed == [{"id": 0, "path": "style.gguf", "scale": 0.5}]
        assert server.http.post("/lora-adapters", json=listed).json() == {"success": True}
        changed = server.http.post("/lora-adapters", json=[{"id": 0, "scale": 1}])
        assert changed.status_code == 400 and "scale 0.5" in changed.text
        assert answer(server, "/completion", prompt="w1", n_predict=1, lora=listed)["stop"]
