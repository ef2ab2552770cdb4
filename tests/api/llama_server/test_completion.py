"""/completion and /infill"""

import base64
import math

import pytest

from appliance.chat.reply.line_limits import LineLimits
from tests.api.llama_server.calls import answer, chunks, refusal
from tests.support.inputs import samples

COUNTING = {"prompt": "1, 2, 3, 4,", "n_predict": 5, "temperature": 0}


def complete(server, **body):
    return answer(server, "/completion", **COUNTING | body)


def test_a_stream_says_what_the_whole_reply_does(server):
    whole = complete(server, return_tokens=True)
    assert (whole["content"], whole["prompt"], whole["stop_type"]) == (" 5, 6", COUNTING["prompt"], "limit")
    assert (whole["tokens_evaluated"], whole["tokens_predicted"], whole["truncated"]) == (11, 5, False)
    assert answer(server, "/detokenize", tokens=whole["tokens"])["content"] == whole["content"]
    *parts, last = chunks(server, "/completion", **COUNTING)
    assert "".join(part["content"] for part in parts) == whole["content"]
    assert [token for part in parts for token in part["tokens"]] == whole["tokens"]
    assert [part["stop"] for part in (*parts, last)] == [False] * 5 + [True]
    assert (last["content"], last["timings"]["predicted_n"]) == ("", 5)


def test_how_a_reply_ended(qwen):
    qwen.will_say("one\ntwo END three", "one")
    word, end = (answer(qwen, "/completion", prompt="Count:", stop=["END"]) for _ in range(2))
    assert (word["content"], word["stop_type"], word["stopping_word"]) == ("one\ntwo ", "word", "END")
    assert (word["has_new_line"], end["has_new_line"], end["stop_type"]) == (True, False, "eos")


def test_every_shape_of_prompt(server):
    ids = answer(server, "/tokenize", content=COUNTING["prompt"])["tokens"]
    shapes = [ids, [*ids[:2], " 2, 3, 4,"], {"prompt_string": COUNTING["prompt"]}]
    for prompt in shapes:
        assert complete(server, prompt=prompt, n_predict=2)["content"] == " 5"
    several = complete(server, prompt=[*shapes, "a, b, c, d,"], n_predict=2)
    assert [(each["index"], each["content"]) for each in several] == [*enumerate([" 5", " 5", " 5", " e,"])]


def test_no_tokens_only_fills_the_cache(server):
    prompt = "An editor sends this ahead of time, so that it is read by the time it is needed."
    assert complete(server, prompt=prompt, n_predict=0)["content"] == ""
    timings = complete(server, prompt=prompt, n_predict=1)["timings"]
    assert timings["prompt_n"] == 1 < timings["cache_n"]
    assert complete(server, prompt=prompt, n_predict=1, cache_prompt=False)["timings"]["cache_n"] == 0


def test_probabilities_before_and_after_sampling(server):
    (raw,) = complete(server, n_predict=1, n_probs=3)["completion_probabilities"]
    assert len(raw["top_logprobs"]) == 3
    assert raw["top_logprobs"][0] == {name: raw[name] for name in ("id", "token", "bytes", "logprob")}
    sampled = complete(
        server, n_predict=1, n_probs=3, post_sampling_probs=True, temperature=1, top_k=2, top_p=1
    )
    top = sampled["completion_probabilities"][0]["top_probs"]
    first, second = (math.exp(each["logprob"]) for each in raw["top_logprobs"][:2])
    shares = [first / (first + second), second / (first + second)]
    assert [each["prob"] for each in top] == pytest.approx(shares, abs=0.02)


def test_only_the_fields_asked_for(server):
    fields = ["content", "generation_settings/n_predict", "content/absent"]
    assert complete(server, response_fields=fields) == {
        "content": " 5, 6",
        "generation_settings/n_predict": 5,
    }


def test_sillytaverns_request(server):
    """It sends every setting, turned off or not, and several that llama.cpp no longer has."""
    settings = {"grammar": "", "json_schema": {}, "logit_bias": [], "stop": [], "seed": -1, "n_probs": 0}
    settings |= {
        "top_k": 0,
        "tfs_z": 1,
        "mirostat": 0,
        "dry_multiplier": 0,
        "samplers": ["tfs_z", "temperature"],
    }
    reply = complete(server, **settings)
    assert reply["content"] == " 5, 6"
    assert reply["generation_settings"]["samplers"] == ["temperature"]


def test_a_picture_at_its_marker(senses):
    marker = senses.http.get("/props", params={"model": "seeing"}).json()["media_marker"]
    picture = base64.b64encode(samples.png()).decode()
    asked = {"model": "seeing", "n_predict": 1}
    prompt = {"prompt_string": f"Look: {marker} What is it?", "multimodal_data": [picture]}
    seen = answer(senses, "/completion", **asked, prompt=prompt)
    assert (
        seen["tokens_evaluated"]
        > answer(senses, "/completion", **asked, prompt="Look:  What is it?")["tokens_evaluated"] + 4
    )
    unmarked = refusal(senses, "/completion", **asked, prompt=prompt | {"prompt_string": "Look"})
    assert unmarked["param"] == "prompt.prompt_string"


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"prompt": [10**6]}, "prompt"),
        ({"prompt": [1, [2]]}, "prompt"),
        ({"prompt": [1, {"prompt_string": "a"}]}, "prompt"),
        ({"prompt": {}}, "prompt.prompt_string"),
        ({"n_probs": 101}, "n_probs"),
        ({"lora": [{"id": 0, "scale": 1}]}, "lora"),
    ],
)
def test_refusals(server, fields, param):
    assert refusal(server, "/completion", **COUNTING | fields)["param"] == param


def test_infill_puts_other_files_first_and_keeps_code_as_text(qwen):
    qwen.will_say("b)")
    others = [{"filename": "a.py", "text": "END = '<|im_end|>'\n"}]
    reply = answer(
        qwen, "/infill", input_prefix="x = 1\n", prompt="f(a, ", input_suffix="\n", input_extra=others
    )
    assert reply["content"] == "b)"
    assert qwen.prompts == [
        "<|repo_name|>project\n<|file_sep|>a.py\nEND = '<|im_end|>'\n<|file_sep|>current\n"
        "<|fim_prefix|>x = 1\nf(a, <|fim_suffix|>\n<|fim_middle|>"
    ]
    assert reply["tokens_evaluated"] > len(answer(qwen, "/tokenize", content=qwen.prompts[0])["tokens"])


def test_infill_keeps_what_is_nearest_the_gap_and_says_so(qwen):
    qwen.will_say("x")
    filler = " a" * 5000
    reply = answer(qwen, "/infill", input_prefix=f"FIRST{filler} NEAR", input_suffix=f"NEXT{filler} LAST")
    assert reply["truncated"]
    assert "NEAR<|fim_suffix|>NEXT" in reply["prompt"]
    assert "FIRST" not in reply["prompt"] and "LAST" not in reply["prompt"]


def test_infill_needs_a_code_model(server):
    assert "filling in a gap" in refusal(server, "/infill", input_prefix="a")["message"]


def test_a_line_with_less_indent_ends_the_reply(qwen):
    qwen.will_say("a()\n    b()\nc()")
    reply = answer(qwen, "/infill", input_prefix="def f():\n    ", n_indent=4)
    assert (reply["content"], reply["stop_type"]) == ("a()\n    b()\n", "limit")


def test_once_it_is_late_the_end_of_a_line_ends_the_reply(monkeypatch):
    now = 1
    monkeypatch.setattr(
        "appliance.chat.reply.line_limits.time", type("Clock", (), {"monotonic": lambda: now})
    )
    limits = LineLimits(0, seconds=5)
    assert (limits.feed("a\nb"), limits.reached) == ("a\nb", False)
    now = 7
    assert (limits.feed("c"), limits.feed("d\ne"), limits.reached) == ("c", "d\n", True)
