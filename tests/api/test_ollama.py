import json

import ollama
import pytest

from tests.support import samples, weather

TOOLS = [{"type": "function", "function": {"name": "weather", "parameters": weather.SCHEMA}}]
both_ways = pytest.mark.parametrize("stream", [False, True])


def client(server):
    return ollama.Client(server.url, headers={"authorization": f"Bearer {server.key}"})


def lines(call, stream, **options):
    reply = call(**{"model": "default", "stream": stream} | options)
    parts = list(reply) if stream else [reply]
    assert [part.done for part in parts] == [False] * (len(parts) - 1) + [True]
    return parts


@both_ways
def test_a_tool_round_trip_with_thinking(qwen, stream):
    def chat(history):
        parts = [
            part.message
            for part in lines(client(qwen).chat, stream, messages=history, tools=TOOLS, think=True)
        ]
        joined = {
            name: "".join(getattr(part, name) or "" for part in parts) for name in ("content", "thinking")
        }
        return ollama.Message(
            role="assistant", tool_calls=[c for p in parts for c in p.tool_calls or ()], **joined
        )

    qwen.will_say(*weather.SCRIPT)
    first = chat(weather.QUESTION)
    assert first.tool_calls[0].function.arguments == {"city": "Oslo"}
    result = {"role": "tool", "tool_name": "weather", "content": "3 degrees"}
    assert chat([*weather.QUESTION, first, result]).content == "It is 3 °C."
    weather.assert_round_trip(qwen.prompts[1])


@both_ways
def test_generate_on_the_real_model(server, stream):
    def generate(**options):
        parts = lines(client(server).generate, stream, **options)
        return "".join(part.response for part in parts), parts[-1]

    text, last = generate(
        prompt="1, 2, 3, 4,", raw=True, options={"num_predict": 3, "temperature": 0, "num_ctx": 9}
    )
    assert (text, last.done_reason, last.eval_count) == (" 5,", "length", 3)
    assert last.total_duration > last.eval_duration > 0
    assert json.loads(generate(prompt="A city?", system="Be brief.", format=weather.SCHEMA)[0])["city"] in (
        "Oslo",
        "Rome",
    )


def test_an_image(senses):
    sizes = [
        client(senses)
        .generate("seeing", "What?", images=images, options={"num_predict": 1})
        .prompt_eval_count
        for images in ([], [samples.png()])
    ]
    assert sizes[1] > sizes[0] + 15
    assert {"vision", "tools", "thinking"} < set(client(senses).show("seeing").capabilities)


def test_listing_loading_and_unloading(senses):
    sdk, name = client(senses), "smollm2-135m-instruct:latest"
    first = sdk.list().models[0]
    assert (first.model, first.details.quantization_level) == (name, "Q8_0")
    assert sdk.show(name).modelinfo["llama.context_length"] == 1024
    assert sdk.chat(name, keep_alive=0).done_reason == "unload"
    assert name not in [model.model for model in sdk.ps().models]
    assert sdk.generate(name).done_reason == "load"
    assert (name, 1024) in [(model.model, model.context_length) for model in sdk.ps().models]
    assert senses.http.get("/api/version").json()["version"].count(".") == 2
    with pytest.raises(ollama.ResponseError, match="There is no model 'absent'") as refused:
        sdk.chat("absent", weather.QUESTION)
    assert refused.value.status_code == 404
