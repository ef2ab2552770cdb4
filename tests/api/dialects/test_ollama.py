import io
import json
import math
import re
from datetime import UTC, datetime

import ollama
import pytest
from PIL import Image

from appliance.api.ollama.context_field import as_context, turns_of
from appliance.api.ollama.keep_alive import seconds_kept
from appliance.errors import InvalidRequest
from tests.support.inputs import samples, weather
from tests.support.peers.hub import Hub
from tests.support.server import HELLO, wait_until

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


@both_ways
def test_generate_goes_on_from_its_context(qwen, stream):
    def generate(prompt, **options):
        qwen.will_say("Noted, é.")
        return lines(client(qwen).generate, stream, prompt=prompt, **options)[-1].context

    context = generate("I am Åsa.", system="RULES")
    assert max(context) < 2**31
    context = generate("Who am I?", context=context)
    said = ["RULES", "I am Åsa.", "Noted, é.", "Who am I?"]
    assert re.search("<.im_end.>.*".join(map(re.escape, said)), qwen.prompts[0], re.DOTALL)
    generate("Again?", context=context, system="OTHERS")
    assert [word in qwen.prompts[0] for word in ("RULES", "OTHERS", "Åsa")] == [False, True, True]


def test_a_context_loses_the_turns_that_no_longer_fit(qwen):
    size, context = client(qwen).ps().models[0].context_length, None
    for number in range(5):
        qwen.will_say("Hi.")
        prompt = f"TURN-{number}" + " the" * (size // 3)
        context = client(qwen).generate("default", prompt, system="RULES", context=context).context
    assert [text[:6] for _, text in turns_of(context)] == ["RULES", "TURN-3", "Hi.", "TURN-4", "Hi."]


@pytest.mark.parametrize(
    "context",
    [[1, 2, 3], [-1], [2**40], as_context([("user", "Hello")])[:-2], as_context([("user", "a" * (5 << 20))])],
    ids=["tokens", "negative", "large", "cut off", "too long"],
)
def test_a_context_from_elsewhere_is_refused(qwen, context):
    response = qwen.http.post("/api/generate", json={"prompt": "Hi", "context": context})
    assert (response.status_code, "Leave it out" in response.json()["error"]) == (400, True)


def test_a_template_of_the_prompt_alone_means_raw(qwen):
    qwen.will_say(" 3")
    reply = client(qwen).generate("default", "1, 2,", template="{{ .Prompt }}")
    assert (qwen.prompts[0], reply.response, reply.context) == ("1, 2,", " 3", None)
    with pytest.raises(ollama.ResponseError, match="set raw"):
        client(qwen).generate("default", "1, 2,", template="[INST] {{ .Prompt }}")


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


def test_clients_find_it_without_a_key(qwen):
    anonymous = {"authorization": ""}
    assert qwen.http.get("/", headers=anonymous).text == "Ollama is running"
    assert [qwen.http.head(path, headers=anonymous).status_code for path in ("/", "/api/tags")] == [200, 200]
    assert qwen.http.get("/api/tags", headers=anonymous).status_code == 401


def test_default_is_listed_and_a_model_that_fills_in_says_so(qwen, server):
    sdk = client(qwen)
    assert sdk.list().models[-1].model == "default:latest"
    assert "default:latest" not in [model.model for model in sdk.ps().models]
    qwen.will_say("x")
    assert sdk.generate("default:latest", "a", suffix="b").response == "x"
    assert "insert" in sdk.show("default:latest").capabilities
    assert "insert" not in client(server).show("default").capabilities


def test_roles_in_any_case_whole_floats_and_a_tool_without_a_type(qwen):
    def post(role, most):
        messages = [{"role": "Developer", "content": "Be brief."}, {"role": role, "content": "Count."}]
        tools = [{"type": "", "function": {"name": "act"}}]
        body = {"messages": messages, "tools": tools, "stream": False, "options": {"num_predict": most}}
        return qwen.http.post("/api/chat", json=body).json()

    qwen.will_say("One two three")
    assert post("USER", 2.0)["message"]["content"] == "One two"
    assert "Be brief.<|im_end|>\n<|im_start|>user\nCount." in qwen.prompts[0]
    assert "messages[1].role" in post("narrator", 2)["error"]
    assert "options.num_predict" in post("user", 2.5)["error"]


def test_a_last_assistant_message_is_continued(qwen):
    qwen.will_say(" cold.")
    begun = [*HELLO, {"role": "assistant", "content": "It is"}]
    assert client(qwen).chat("default", begun, think=True).message.content == " cold."
    assert qwen.prompts[0].endswith("</think>\n\nIt is")


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        *[(300, 300), ("300", 300), ("1h30m", 5400), ("1.5s", 1.5), ("250ms", 0.25), ("0", 0), ("-0s", 0)],
        *[(-1, math.inf), ("-1m", math.inf), (None, None)],
    ],
)
def test_durations(given, seconds):
    assert seconds_kept(given) == seconds


@pytest.mark.parametrize("given", ["soon", "1d", "m", "1 h", "--1", "1.2.3s", "9" * 999])
def test_what_is_no_duration(given):
    with pytest.raises(InvalidRequest, match="keep_alive"):
        seconds_kept(given)


@pytest.mark.thorough
def test_keep_alive_decides_how_long_a_model_stays(senses):
    sdk = client(senses)

    def minutes_left(name):
        ends = [model.expires_at for model in sdk.ps().models if model.model == f"{name}:latest"]
        return round((ends[0] - datetime.now(UTC)).total_seconds() / 60) if ends else None

    def ask(**options):
        sdk.chat("hearing", HELLO, options={"num_predict": 1}, **options)
        return minutes_left("hearing")

    assert [ask(), ask(keep_alive="2h"), ask()] == [30, 120, 120]
    assert ask(keep_alive=-1) > 10**7
    ask(keep_alive=0)
    wait_until(lambda: minutes_left("hearing") is None)
    assert ask() == 30
    sdk.embed("minilm", "a", keep_alive="10ms")
    wait_until(lambda: minutes_left("minilm") is None)


def test_a_long_chat_loses_its_oldest_turns_and_a_header_says_so(qwen):
    context = client(qwen).ps().models[0].context_length

    def ask(messages, **more):
        qwen.will_say("Hi.")
        messages = [{"role": "system", "content": "RULES"}, *messages]
        return qwen.http.post("/api/chat", json={"messages": messages} | more)

    def turns(count):
        said = [f"TURN-{n}." + " the" * (context // 40) for n in range(2 * count + 1)]
        return [{"role": "assistant" if n % 2 else "user", "content": text} for n, text in enumerate(said)]

    assert "x-dropped-messages" not in ask(turns(2)).headers
    counts = []
    for count, stream in ((24, False), (25, True), (26, False)):
        counts.append(dropped := int(ask(turns(count), stream=stream).headers["x-dropped-messages"]))
        shown = [message for _, message in qwen.http.get("/admin/status").json()["errors"]]
        assert (f"{context} tokens, and lost its oldest turns" in shown[-1], shown.count(shown[-1])) == (
            True,
            1,
        )
        assert f"RULES<|im_end|>\n<|im_start|>user\nTURN-{dropped}." in qwen.prompts[0]
        assert f"TURN-{2 * count}." in qwen.prompts[0]
        assert 0.7 * context < len(qwen.vocabulary.tokenize(qwen.prompts[0])) < context
    assert len(set(counts)) < 3  # the cut does not move with each turn, so the cache holds
    assert ask(turns(24), truncate=False).status_code == 400
    assert ask([*turns(1)[:2], {"role": "user", "content": " the" * context}]).status_code == 400

    called = {"role": "assistant", "tool_calls": [{"function": {"name": "weather", "arguments": {}}}]}
    results = [{"role": "tool", "content": f"RESULT-{n}" + " the" * (context // 2)} for n in range(2)]
    assert ask([*HELLO, called, results[0], called, results[1]]).headers["x-dropped-messages"] == "2"
    assert [text in qwen.prompts[0] for text in ("Hello!", "RESULT-0", "RESULT-1")] == [True, False, True]


@pytest.mark.thorough
def test_old_pictures_are_dropped_with_their_turns(senses):
    Image.new("RGB", (640, 640)).save(plain := io.BytesIO(), "PNG")
    picture = {"role": "user", "content": "And this?", "images": [plain.getvalue()]}
    history = [picture, {"role": "assistant", "content": "A picture."}] * 20
    reply = client(senses).chat("seeing", [*history, picture], options={"num_predict": 1})
    context = senses.http.get("/v1/models/seeing").json()["context_length"]
    assert context / 2 < reply.prompt_eval_count < context < 20 * 400


def test_pull(qwen, monkeypatch):
    sdk, name = client(qwen), "nomic-embed-text"
    guest = ollama.Client(qwen.url, headers={"authorization": f"Bearer {qwen.add_key('puller')}"})
    with Hub() as hub:
        monkeypatch.setenv("HF_ENDPOINT", hub.url)
        installed = sdk.list().models[0].model
        for known in ("default", installed, installed.removesuffix(":latest")):
            assert guest.pull(known).status == "success"
        for asked, status in ((name, 403), ("qwen3.5:4b", 403), ("qwen3:4b-instruct", 404)):
            with pytest.raises(ollama.ResponseError, match="appliance models pull") as refused:
                guest.pull(asked)
            assert refused.value.status_code == status
        assert hub.requests == []
        with pytest.raises(ollama.ResponseError, match="no repository"):
            list(sdk.pull(name, stream=True))

        with pytest.raises(ollama.ResponseError, match="appliance models pull"):
            guest.pull("hf.co/lab/absent:Q8_0")
        with pytest.raises(ollama.ResponseError, match="no repository lab/absent"):
            sdk.pull("hf.co/lab/absent:Q8_0")

        config = qwen.services.models.latest.find(name).config
        hub.repos[config.repo] = {config.file: bytes(1000)}
        hub.flowing.clear()
        lines = sdk.pull(name, stream=True)
        try:
            assert next(line.total for line in lines if line.total) == 1000
            hub.flowing.set()
            assert list(lines)[-1].status == "success"
            assert qwen.services.models.latest.find(name).installed
        finally:
            qwen.http.post("/admin/models/remove", json={"model": name})
