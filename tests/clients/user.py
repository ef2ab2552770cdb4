"""Someone with a new home folder, a project, and one agent installed."""

import re
import subprocess
from pathlib import Path

from tests.support.clients import agents
from tests.support.clients.printed_settings import blocks
from tests.support.clients.terminal import Terminal
from tests.support.hosts.isolated import clean_environment
from tests.support.models.clients_model import connect
from tests.support.server import COMMAND

LINE = "The quick brown fox jumps over the lazy dog, and then it runs home through the wet grass.\n"


class User:
    def __init__(self, folder, agent, server):
        self.home, self.project = folder / "user", folder / "project"
        self.agent, self.server = agent, server
        self.home.mkdir()
        self.project.mkdir()
        self.variables = clean_environment(self.home, *agents.folders(agent))

    def write(self, name, lines=0):
        (self.project / f"{name}.txt").write_text(f"word-{name}\n{LINE * lines}")
        return self.project / f"{name}.txt"

    def run(self, command, **variables):
        done = subprocess.run(
            command,
            cwd=self.project,
            env=self.variables | {"PWD": str(self.project)} | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    def _launching(self):
        options = ["--url", self.server.url, "--home", self.server.home.root]
        variables = {"APPLIANCE_API_KEY": self.server.key, "PYTHONPATH": str(Path(__file__).parents[2])}
        return [*COMMAND, "launch", self.agent, *options], variables

    def launch(self, arguments, question):
        command, variables = self._launching()
        return self.run([*command, "--", *arguments.split(), question], **variables)

    def launch_in_a_terminal(self):
        command, variables = self._launching()
        return Terminal(self.project, command, self.variables | variables)

    def settings_files(self):
        """Where `connect` says that each belongs, with its text."""
        found = blocks(connect(self.server, self.agent)).items()
        return {
            self.home / heading.partition("~/")[2]: text
            for heading, text in found
            if heading.startswith("Merge")
        }

    def refusals(self):
        """The statuses of the requests that failed, which an agent may hide by trying another way."""
        return re.findall(r'responses_total.*status="([45]\d\d)"', self.server.http.get("/metrics").text)
