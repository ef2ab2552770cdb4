"""The real command in a real terminal."""

import psutil
import pytest

from appliance.cli.connection import running_url
from tests.support.clients.terminal import Terminal, needs_tmux
from tests.support.server import COMMAND, environment, run, wait_until


@needs_tmux
@pytest.mark.thorough
def test_the_app_starts_a_server_and_a_chat_survives_a_kill(home, tmp_path):
    home.settings.write_text("port = 0")
    variables = environment(APPLIANCE_HOME=str(home.root))
    with Terminal(tmp_path, COMMAND, variables) as terminal:
        terminal.sees("Type below to chat")
        terminal.press("What is the capital of Japan?", "Enter")
        terminal.sees("tokens/s · context")
        assert "Tokyo" in terminal.screen()
        assert "llama_" not in terminal.screen()
        assert "Tokyo" in run("ask", "What is the capital of Japan?", home=home.root).stdout
        psutil.Process(terminal.shell_pid).children()[0].kill()
        wait_until(lambda: not running_url(home))
    with Terminal(tmp_path, COMMAND, variables) as terminal:
        terminal.sees("Type below to chat")
        terminal.press("C-o")
        terminal.sees("capital of Japan")
        terminal.press("Enter")
        terminal.sees("Tokyo")
        terminal.press("C-q")
        terminal.sees("ended with 0")
    assert not running_url(home)


@needs_tmux
def test_attaching_by_url_asks_for_the_key(server, tmp_path):
    with Terminal(
        tmp_path, [*COMMAND, "chat", "--url", server.url], environment(APPLIANCE_HOME=str(tmp_path))
    ) as terminal:
        terminal.sees("The API key for")
        terminal.press(server.key, "Enter")
        terminal.sees("● ready")
        terminal.press("F3")
        terminal.sees("Throughput")
