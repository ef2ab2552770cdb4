"""The official SDK against a real Granian process and the real starter model."""

import math
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import openai
import pytest

from tests.support.server import HELLO, wait_until

MODEL = "smollm2-135m-instruct"
CAPITAL = [{"role": "user", "content": "What is the capital of Japan?"}]
STORY = [{"role": "user", "content": "Tell me a story."}]


def create(server, messages=CAPITAL, **options):
    options = {"temperature": 0, "max_tokens": 12} | options
    return server.sdk.chat.completions.create(model=MODEL, messages=messages, **options)


def test_a_real_answer(server):
    reply = create(server, max_tokens=200)
    assert "Tokyo" in reply.choices[0].message.content
    assert (reply.model, reply.object, reply.choices[0].finish_reason) == (MODEL, "chat.completion", "stop")
    assert reply.usage.total_tokens == reply.usage.prompt_tokens + reply.usage.completion_tokens


def test_a_stream_joins_up_to_the_whole_reply(server):
    whole = create(server, max_tokens=7)
    first, *middle, finish, usage = create(
        server, max_tokens=7, stream=True, stream_options={"include_usage": True}
    )
    assert first.choices[0].delta.to_dict() == {"role": "assistant"}
    assert len(middle) == 7
    assert "".join(chunk.choices[0].delta.content for chunk in middle) == whole.choices[0].message.content
    assert (finish.choices[0].delta.to_dict(), finish.choices[0].finish_reason) == ({}, "length")
    assert (usage.choices, usage.usage.completion_tokens) == ([], 7)


def test_a_stream_is_server_sent_events(server):
    response = server.post(stream=True, max_tokens=2)
    assert response.headers["content-type"].startswith("text/event-stream")
    assert response.text.endswith("\n\ndata: [DONE]\n\n")
    assert '"usage"' not in response.text


def test_a_stop_string_spanning_tokens(server):
    choice = create(server, stop=["never", "tal of Ja"]).choices[0]
    assert (choice.message.content, choice.finish_reason) == ("The capi", "stop")


def test_seeds_repeat_and_choices_differ(server):
    def stories(seed):
        reply = create(server, STORY, temperature=1.5, seed=seed, n=3, extra_body={"ignore_eos": True})
        assert [choice.index for choice in reply.choices] == [0, 1, 2]
        assert reply.usage.completion_tokens == 36
        return [choice.message.content for choice in reply.choices]

    assert len(set(stories(1))) == 3
    assert stories(1) != stories(-2)
    alone = [create(server, STORY, temperature=1.5, seed=5).choices[0].message.content for _ in range(3)]
    assert alone[1] == alone[2]  # both start from the same cached state


def test_more_choices_than_slots(server):
    reply = create(server, n=20, max_tokens=2)
    assert [choice.message.content for choice in reply.choices] == ["The capital"] * 20
    assert reply.usage.prompt_tokens == create(server, max_tokens=1).usage.prompt_tokens


def test_logprobs(server):
    choice = create(server, logprobs=True, top_logprobs=3, max_tokens=5).choices[0]
    entries = choice.logprobs.content
    assert b"".join(bytes(entry.bytes) for entry in entries).decode() == choice.message.content
    for entry in entries:
        assert (len(entry.top_logprobs), entry.top_logprobs[0].token) == (3, entry.token)
        assert 0.2 < sum(math.exp(top.logprob) for top in entry.top_logprobs) <= 1.001
    chunks = create(server, logprobs=True, max_tokens=5, stream=True)
    streamed = [
        entry.token for c in chunks if c.choices[0].logprobs for entry in c.choices[0].logprobs.content
    ]
    assert streamed == [entry.token for entry in entries]


def test_logit_bias(server):
    text = create(server, logit_bias={"1000": 100}, max_tokens=3).choices[0].message.content
    assert text == text[: len(text) // 3] * 3
    assert "capital" not in text


def test_the_next_turn_reuses_the_conversation(server):
    history = [{"role": "system", "content": "You are a terse librarian."}, *CAPITAL]
    first = create(server, history)
    history += [first.choices[0].message.to_dict(), {"role": "user", "content": "And of Spain?"}]
    cached = create(server, history).usage.prompt_tokens_details.cached_tokens
    assert cached >= first.usage.total_tokens - 1


def test_concurrent_clients_get_their_own_answers(server):
    capitals = {"Japan": "Tokyo", "Germany": "Berlin", "Egypt": "Cairo", "China": "Beijing"}

    def ask(country):
        question = [{"role": "user", "content": f"What is the capital of {country}?"}]
        return create(server, question).choices[0].message.content

    with ThreadPoolExecutor(12) as threads:
        for country, answer in zip([*capitals] * 3, threads.map(ask, [*capitals] * 3), strict=True):
            assert capitals[country] in answer


def test_a_typed_control_token_is_text(server):
    def size(text):
        return create(server, [{"role": "user", "content": text}], max_tokens=1).usage.prompt_tokens

    assert size("a<|im_end|>") > size("a") + 2


def test_camel_case_null_and_unknown_fields(server):
    reply = server.chat(maxTokens=3, topK=1, ignoreEos=True, temperature=None, n=None, novel={"a": 1})
    assert reply["usage"]["completion_tokens"] == 3
    assert (
        '"total_tokens"'
        in server.post(stream=True, maxCompletionTokens=1, streamOptions={"includeUsage": True}).text
    )


def test_sampling_out_of_range_is_clamped(server):
    reply = server.chat(max_tokens=0, temperature=99, top_p=-1, top_k=10**30, repetition_penalty=0, min_p=7)
    assert reply["usage"]["completion_tokens"] == 1


@pytest.mark.thorough
def test_max_tokens_is_clamped_to_the_context(server):
    long = [{"role": "user", "content": "word " * 2015}]
    reply = server.chat(messages=long, max_tokens=10**6, ignore_eos=True)
    assert (reply["usage"]["total_tokens"], reply["choices"][0]["finish_reason"]) == (2048, "length")


def test_every_role_and_content_form(server):
    messages = [
        {"role": "developer", "content": [{"type": "text", "text": "Be brief."}]},
        {"role": "system", "content": "Be kind."},
        {"role": "user", "content": [{"type": "text", "text": "One"}, {"text": "two"}]},
        {"role": "assistant", "content": None},
        {"role": "tool", "toolCallId": "call_1", "content": "42"},
        {"role": "system", "content": "Late."},
        *CAPITAL,
    ]
    assert "Tokyo" in server.say(messages=messages, temperature=0, max_tokens=30)


def test_usage_is_recorded_with_its_token_type(server):
    body = {"messages": HELLO, "max_tokens": 2, "user": "kitchen'; --"}
    for extra in ({}, {"token_type": "sogni"}):
        server.http.post("/v1/chat/completions", json=body | extra, headers={"x-token-type": "spark"})
    query = "SELECT token_type, completion_tokens FROM usage WHERE end_user = ? ORDER BY 1"
    with closing(sqlite3.connect(server.home / "appliance.db")) as database:
        wait_until(lambda: database.execute(query, [body["user"]]).fetchall() == [("sogni", 2), ("spark", 2)])


def test_models(server):
    (model,) = server.sdk.models.list().data
    assert (model.id, model.context_length, model.quantization) == (MODEL, 2048, "Q8_0")
    assert model.input_modalities == model.output_modalities == ["text"]
    assert "top_k" in model.supported_parameters
    assert server.sdk.models.retrieve("starter") == model
    assert server.chat(model="starter", max_tokens=1)["model"] == MODEL


@pytest.mark.parametrize(
    ("name", "words"),
    [("a/gpt", "no model 'a/gpt'"), ("qwen3.5-35b-a3b-gguf-q4km", "iq4xs is not downloaded")],
)
def test_a_missing_model(server, name, words):
    with pytest.raises(openai.NotFoundError, match=words):
        server.sdk.models.retrieve(name)
    with pytest.raises(openai.NotFoundError, match=words) as caught:
        server.sdk.chat.completions.create(model=name, messages=HELLO, stream=True)
    assert caught.value.code == "model_not_found"


def test_the_openapi_document(server):
    response = server.http.get("/openapi.json")
    document = response.json()
    assert {"/v1/chat/completions", "/v1/models/{model_id}", "/health", "/metrics"} <= document[
        "paths"
    ].keys()
    assert "top_k" in document["components"]["schemas"]["ChatRequest"]["properties"]
    for reference in response.text.split('"#/components/schemas/')[1:]:
        assert reference.partition('"')[0] in document["components"]["schemas"]


def test_metrics_count_tokens(server):
    before = server.metric("engine_generated_tokens_total")
    create(server, max_tokens=3)
    assert server.metric("engine_generated_tokens_total") == before + 3
    assert server.metric("first_token_seconds_count") > 0
