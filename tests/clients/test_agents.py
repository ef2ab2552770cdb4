"""The real coding agents, set up only by `launch` or from what `connect` prints, on the scripted model.

Each runs at the least context that gets no warning.
"""

import re
import time
from dataclasses import dataclass

import pytest

from appliance.programs.known import find_program
from tests.clients.user import User
from tests.support.clients import agents
from tests.support.clients.printed_settings import blocks
from tests.support.hosts.isolated import isolated
from tests.support.models.clients_model import after_thinking, call, connect, latest, open_server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


@dataclass(frozen=True, kw_only=True)
class Habits:
    ready: str  # on its screen, once it takes a question
    first_screens: tuple[tuple[str, str], ...] = ()  # before that, each with the keys that go on
    ask: str = "-p"  # the arguments before a question, without a terminal
    follow_up: str = "--continue -p"
    tool: str  # that reads a file
    parameter: str
    value: str = "{}"
    compaction: str  # words of its request for a summary
    summary: str = "{}"  # the form that it asks for
    overflows: bool = False  # within a turn, it compacts only once a request has been refused


HABITS = {
    "codex": Habits(
        ready="Ask Codex",
        ask="exec --skip-git-repo-check",
        follow_up="exec --skip-git-repo-check resume --last",
        tool="exec_command",
        parameter="cmd",
        value="cat {}",
        compaction="CONTEXT CHECKPOINT COMPACTION",
    ),
    "claude-code": Habits(
        ready="shift+tab",
        first_screens=(("text style", "Enter"), ("Security notes", "Enter"), ("Trust this", "Down Enter")),
        tool="Read",
        parameter="file_path",
        compaction="create a detailed summary",
        summary="<summary>{}</summary>",
    ),
    "opencode": Habits(
        ready="Ask anything",
        ask="run",
        follow_up="run --continue",
        tool="read",
        parameter="filePath",
        compaction="context summarization agent",
    ),
    "qwen-code": Habits(
        ready="Type your message",
        tool="read_file",
        parameter="file_path",
        compaction="<state_snapshot>",
        summary="<state_snapshot>{}</state_snapshot>",
    ),
    "pi": Habits(
        ready="(auto)",
        tool="read",
        parameter="path",
        compaction="context summarization assistant",
        overflows=True,
    ),
}
SUMMARY = "The user wants every chapter read, and some have been."
CHAPTER_TOKENS = 2000
PATIENCE = 300
CODEX_NEWS = {"raw.githubusercontent.com", "127.0.0.1 port 53"}  # no setting stops this look-up


class Reader:
    """Stands for a model that reads `files` in turn, then says `opening` and the last word it was shown."""

    def __init__(self, habits, opening, files=()):
        self.habits, self.opening, self.waiting = habits, opening, list(files)
        self.prompts, self.words, self.compactions = [], [], 0

    def __call__(self, prompt):
        return after_thinking(prompt, self._reply(prompt))

    def _reply(self, prompt):
        habits = self.habits
        self.words = list(dict.fromkeys([*self.words, *re.findall(r"word-\w+", prompt)]))
        has_tools = f'"name": "{habits.tool}"' in prompt
        if habits.compaction in (latest(prompt) if has_tools else prompt):
            self.compactions += 1
            return habits.summary.format(SUMMARY)
        if not has_tools:
            return "A title"
        self.prompts.append(prompt)
        if self.waiting:
            return call(habits.tool, **{habits.parameter: habits.value.format(self.waiting.pop(0))})
        return f"{self.opening} {self.words[-1]}."


def answer(terminal, words, *keys):
    terminal.sees(words, PATIENCE)
    for key in keys:
        time.sleep(2)  # they drop a key that comes with the screen, or take it for part of pasted text
        terminal.press(key)


@pytest.mark.parametrize("agent", HABITS)
@isolated(agents.install, tolerated=lambda agent: CODEX_NEWS if agent == "codex" else set())
def test_launch(tmp_path, agent):
    """In a terminal, from its first start: a tool call, a follow-up, and more than the context holds."""
    habits, context = HABITS[agent], find_program(agent).min_context
    with open_server(tmp_path / "server", context) as server:
        user = User(tmp_path, agent, server)
        own_files = user.settings_files()
        for path in own_files:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("Reading this would be an error.")
        names = [f"chapter{number}" for number in range(context // CHAPTER_TOKENS + 1)]
        note, chapters = user.write("note"), [user.write(name, CHAPTER_TOKENS // 20) for name in names]

        with user.launch_in_a_terminal() as terminal:

            def ask(question, reader, last_word):
                server.will_say(reader)
                answer(terminal, "", question)
                answer(terminal, question, "Enter")
                terminal.sees(f"{reader.opening} word-{last_word}.", PATIENCE)
                return reader

            for words, keys in habits.first_screens:
                answer(terminal, words, *keys.split())
            terminal.sees(habits.ready, PATIENCE)

            first, second, *_ = ask("What is in the note?", Reader(habits, "I saw", [note]), "note").prompts
            assert second.startswith(first + after_thinking(first, "<tool_call>"))  # so the cache holds

            assert ask("What was it again?", Reader(habits, "It was"), "note").compactions == 0

            reader = ask("Read every chapter.", Reader(habits, "The last is", chapters), names[-1])
            assert reader.words == [f"word-{name}" for name in ("note", *names)]
            assert 1 <= reader.compactions < len(names) / 4
            assert SUMMARY in reader.prompts[-1]

        assert user.refusals() == (["400"] if habits.overflows else [])
        assert {path.read_text() for path in own_files} == {"Reading this would be an error."}


@pytest.mark.parametrize("agent", HABITS)
@isolated(agents.install)
def test_connect(tmp_path, agent):
    """Without a terminal: a tool call, and a follow-up in a second run."""
    habits = HABITS[agent]
    with open_server(tmp_path / "server", find_program(agent).min_context) as server:
        user = User(tmp_path, agent, server)
        for path, text in user.settings_files().items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        script = blocks(connect(server, agent))["In a shell"]
        server.will_say(Reader(habits, "I saw", [user.write("note")]))
        assert "I saw word-note." in user.run(["sh", "-ec", f"{script} {habits.ask} 'Read the note.'"])
        server.will_say(Reader(habits, "It was"))
        assert "It was word-note." in user.run(["sh", "-ec", f"{script} {habits.follow_up} 'Again?'"])
        assert user.refusals() == []
