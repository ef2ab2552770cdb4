import http.client
import json
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import ollama
import pytest

from tests.support.models import minilm
from tests.support.server import Server, run

TEXTS = [
    "The cat sits on the mat.",
    "Naïve café owners don't e-mail 1,234 résumés!",
    "x",
    "river stone " * 255,
]


def cosine(first, second):
    return np.dot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)


def test_embeddings_are_the_original_models_up_to_its_whole_context(senses):
    reply = senses.sdk.embeddings.create(model="text-embedding-3-small", input=TEXTS)
    assert (reply.model, [item.index for item in reply.data]) == ("minilm", [0, 1, 2, 3])
    originals = [minilm.original_states(text) for text in TEXTS]
    assert (len(originals[-1]), sum(map(len, originals))) == (512, reply.usage.prompt_tokens)
    cosines = [
        cosine(item.embedding, states.mean(0)) for item, states in zip(reply.data, originals, strict=True)
    ]
    print("lowest cosine:", min(cosines))
    assert min(cosines) > 0.999


def test_floats_batches_token_ids_and_dimensions(senses):
    def embed(given, **options):
        reply = senses.sdk.embeddings.create(model="minilm", input=given, encoding_format="float", **options)
        return np.array([item.embedding for item in reply.data])

    many = embed([f"note {n}" for n in range(40)])
    assert np.linalg.norm(many, axis=1) == pytest.approx(1)
    assert cosine(many[33], embed("note 33")[0]) > 0.9999 > cosine(many[33], many[34])
    assert embed([101, 1060, 102]) == pytest.approx(embed("x"))
    assert cosine(embed("note 0", dimensions=64)[0], many[0][:64]) > 0.9999


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("embeddings", {"input": ["a", "a " * 511]}, "input[1] makes 513 tokens"),
        ("embeddings", {"input": [99_999]}, "token ids are 0 to"),
        ("embeddings", {"input": [[15339, 1917]], "model": "text-embedding-3-small"}, "Send text"),
        ("rerank", {"query": "a " * 600, "documents": ["a"]}, "query makes"),
        ("embeddings", {"input": [[]]}, "empty"),
        ("embeddings", {"input": []}, "Invalid input"),
        ("embeddings", {"input": "a", "dimensions": 385}, "gives 384"),
        ("embeddings", {"input": "a", "model": "starter"}, "Use minilm."),
        (
            "chat/completions",
            {"messages": [{"role": "user", "content": "a"}], "model": "minilm"},
            "Use smollm2",
        ),
    ],
)
def test_refusals(senses, route, body, words):
    response = senses.http.post(f"/v1/{route}", json=body)
    assert (response.status_code, words in response.text) == (400, True), response.text


def test_with_no_such_model_it_says_what_to_pull(server):
    response = server.http.post("/v1/embeddings", json={"input": "a"})
    assert (response.status_code, "models pull nomic-embed-text" in response.text) == (503, True)


def test_rerank_scores_each_pair_as_the_original_network_would(senses):
    body = {
        "query": "Where is the cat?",
        "documents": [TEXTS[0], {"text": TEXTS[1]}, "x"],
        "return_documents": True,
    }
    results = senses.http.post("/v1/rerank", json=body | {"top_n": 2}).json()["results"]
    logits = [
        np.tanh(minilm.original_states(body["query"], text)[0]) @ minilm.ranking_head() for text in TEXTS[:3]
    ]
    best = np.argsort(logits)[:0:-1]
    assert [(r["index"], r["document"]["text"]) for r in results] == [(i, TEXTS[i]) for i in best]
    assert [r["relevance_score"] for r in results] == pytest.approx(
        1 / (1 + np.exp(-np.array(logits)[best])), abs=0.005
    )


def test_a_long_document_is_ranked_by_its_beginning(senses):
    def rank(*documents):
        return senses.http.post("/v1/rerank", json={"query": "cat", "documents": documents}).json()

    reply = rank("x", "river " * 508 + "stone " * 9000, "river " * 508)
    scores = {result["index"]: result["relevance_score"] for result in reply["results"]}
    assert scores[1] == pytest.approx(scores[2], abs=1e-4)
    assert "documents[1] fills the model's 512 tokens" in reply["meta"]["warnings"][0]
    assert "meta" not in rank("x")


@pytest.mark.thorough
def test_a_reranker_that_lost_its_pooler_is_refused(home):
    added = run("models", "add", minilm.reranker_without_pooler(), "--id", "broken", home=home.root)
    with Server(home.root) as server:
        asked = {"query": "a", "documents": ["b"]}
        named, unnamed = (
            server.http.post("/v1/rerank", json=asked | more) for more in ({"model": "broken"}, {})
        )
    assert (named.status_code, unnamed.status_code) == (404, 503)
    for place in (added.stderr, run("models", "list", home=home.root).stderr, named.text):
        assert "would be noise" in place


def test_ollama_embeds_and_says_what_it_cuts(senses):
    client = ollama.Client(senses.url, headers={"authorization": f"Bearer {senses.key}"})
    assert np.shape(client.embed("minilm:latest", TEXTS[:2]).embeddings) == (2, 384)
    assert client.embed("minilm", "a " * 600).prompt_eval_count == 512
    with pytest.raises(ollama.ResponseError, match="context holds 512"):
        client.embed("minilm", "a " * 600, truncate=False)
    for sizes, cut in (([511, 1, 600], "2"), ([510], None)):
        response = senses.http.post("/api/embed", json={"input": ["a " * size for size in sizes]})
        assert response.headers.get("x-truncated-inputs") == cut
    assert client.show("minilm").capabilities == ["embedding"]
    assert client.embed("minilm", []).embeddings == []


def test_ollamas_older_route(senses):
    def old(prompt):
        return senses.http.post("/api/embeddings", json={"model": "minilm", "prompt": prompt})

    new = senses.sdk.embeddings.create(model="minilm", input="cat").data[0].embedding
    assert old("cat").json()["embedding"] == pytest.approx(new, abs=1e-5)
    assert (old("").json(), old("a " * 600).headers["x-truncated-inputs"]) == ({"embedding": []}, "1")


def test_a_documents_chunks_may_come_all_at_once_with_an_ordinary_key(senses):
    headers = {"authorization": f"Bearer {senses.add_key('chunks', '--rate-limit', 60)}"}
    body = json.dumps({"input": "cat"})
    connections = [http.client.HTTPConnection(urlsplit(senses.url).netloc, timeout=60) for _ in range(150)]
    senses.http.post("/admin/models/unload", json={"model": "minilm"})  # so that they wait together
    for connection in connections:
        connection.request("POST", "/v1/embeddings", body, headers)
    for connection in connections:
        with closing(connection):
            response = connection.getresponse()
            assert (response.status, response.getheader("x-ratelimit-limit-requests")) == (200, "6000")
    assert senses.http.get("/v1/models", headers=headers).headers["x-ratelimit-remaining-requests"] == "59"


def test_pickers_can_tell_the_kinds_of_model_apart(senses):
    listed = senses.http.get("/v1/model/info").json()["data"]
    modes = {each["model_name"]: each["model_info"]["mode"] for each in listed}
    wanted = {"seeing": "chat", "minilm": "embedding", "ranker": "rerank", "whisper": "audio_transcription"}
    assert wanted.items() <= modes.items()
    tags = {tag["name"]: tag["capabilities"] for tag in senses.http.get("/api/tags").json()["models"]}
    assert (tags["minilm:latest"], tags["ranker:latest"]) == (["embedding"], [])
    assert ("completion" in tags["seeing:latest"], "whisper:latest" in tags) == (True, False)
