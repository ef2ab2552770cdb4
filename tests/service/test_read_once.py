"""A conversation is read once, whatever its template does to earlier turns. Real engine, real templates."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import tomlkit

from tests.engine.rig import WORDS
from tests.support import files
from tests.support.random_weights import random_models, tiny_models
from tests.support.server import Server, make_home, wait_until

# On the hybrid's vocabulary, whatever tokens they were written for.
TEMPLATES = {"qwen": "Qwen3.5-4B", "gpt-oss": "openai-gpt-oss-120b", "gemma4": "google-gemma-4-31B-it"}
TOOLS = [{"type": "function", "function": {"name": "read", "parameters": {"properties": {}}}}]


def words(seed, count):
    return " ".join(random.Random(seed).choices(WORDS, k=count))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = make_home(tmp_path_factory.mktemp("once") / "home")
    hybrid = {"path": str(random_models.hybrid()), "context": 8192, "threads": 1}
    models = {name: hybrid | {"template": str(files.template_path(t))} for name, t in TEMPLATES.items()}
    models["unaided"] = hybrid | {"read_ahead": False}
    models["gemma3"] = {"path": str(tiny_models.gemma()), "context": 8192}
    (home / "models.toml").write_text(tomlkit.dumps({"default": "qwen", "models": models}))
    with Server(home, "--rate-limit", 0) as running:
        yield running


class Agent:
    def __init__(self, server, model, seed):
        self.server, self.model = server, model
        self.messages = [{"role": "system", "content": words(seed, 300)}]

    def ask(self):
        """How many tokens were read, and the reply. It is one letter over and over, so that it is text."""
        body = {"model": self.model, "tools": TOOLS, "sogni_tools": False, "max_tokens": 6}
        reply = self.server.chat(messages=self.messages, logit_bias={"64": 100}, **body)
        usage = reply["usage"]
        read = usage["prompt_tokens"] - usage["prompt_tokens_details"]["cached_tokens"]
        return read, reply["choices"][0]["message"]

    def turn(self, rounds):
        """Tokens read for the user's message, and then for each tool's result."""
        self.messages.append({"role": "user", "content": words(len(self.messages), 20)})
        counts = []
        for _ in range(rounds):
            counts.append(self.ask()[0])
            call = {"id": f"c{len(self.messages)}", "type": "function"}
            call["function"] = {"name": "read", "arguments": "{}"}
            self.messages += [
                {
                    "role": "assistant",
                    "reasoning_content": words(len(self.messages), 10),
                    "tool_calls": [call],
                },
                {"role": "tool", "tool_call_id": call["id"], "content": words(len(self.messages), 100)},
            ]
        read, said = self.ask()
        self.messages.append({"role": "assistant", "content": said["content"] or ""})
        return [*counts, read]

    def pause(self):
        def steps():
            before = self.server.metric("engine_steps_total")
            time.sleep(0.6)
            return self.server.metric("engine_steps_total") == before

        time.sleep(0.6)
        wait_until(steps)


@pytest.mark.thorough
@pytest.mark.parametrize("model", TEMPLATES)
def test_after_a_pause_the_next_message_reads_only_itself(server, model):
    agent = Agent(server, model, 0)
    agent.turn(8)
    for rounds in (1, 3, 0):
        agent.pause()
        server.chat(model=model, max_tokens=1)  # as when a program asks for a title
        first, *results = agent.turn(rounds)
        assert first <= 20 + 64
        assert max(results, default=0) <= 100 + 10 + 96


@pytest.mark.thorough
def test_without_reading_ahead_only_the_last_turn_is_read_again(server):
    agent = Agent(server, "unaided", 1)
    agent.turn(8)
    agent.turn(8)
    agent.pause()
    assert 8 * 100 < agent.turn(0)[0] < 8 * 160


@pytest.mark.thorough
def test_a_second_conversation_reuses_the_system_prompt_where_no_token_ends_it(server):
    Agent(server, "gpt-oss", 2).turn(0)
    other = Agent(server, "gpt-oss", 2)
    other.messages.append({"role": "user", "content": "Something else"})
    assert other.ask()[0] < 40


@pytest.mark.thorough
def test_choices_that_share_more_than_the_windows_pool_do_not_freeze_gemma(server):
    long = {"model": "gemma3", "messages": [{"role": "user", "content": words(3, 4700)}], "max_tokens": 4}
    with ThreadPoolExecutor() as threads:
        chosen = threads.submit(server.chat, n=2, **long)
        assert server.say(model="gemma3", max_tokens=4)
        assert len(chosen.result()["choices"]) == 2
    assert chosen.result()["usage"]["prompt_tokens"] > 4700
    assert server.metric("engine_pauses_total") == server.metric("engine_failed_steps_total") == 0


@pytest.mark.thorough
def test_a_saved_prompt_comes_back_on_gemma(server):
    first = {"model": "gemma3", "messages": [{"role": "user", "content": words(4, 550)}], "max_tokens": 40}
    server.chat(ignore_eos=True, **first)
    server.chat(model="gemma3", max_tokens=4)
    assert server.chat(**first)["usage"]["prompt_tokens_details"]["cached_tokens"] > 500
    assert server.metric("engine_failed_steps_total") == 0
