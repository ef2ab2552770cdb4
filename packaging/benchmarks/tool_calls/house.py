"""`assist-mini`, from Allen Porter's home-assistant-datasets: an order is right if the house ends up right.

The prompt, the tools and their results are those of a real Home Assistant. Only its devices are simulated.
"""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import yaml

from benchmarks.setup import support_module
from benchmarks.tool_calls.asking import Asker, Json
from bootstrap.native import ROOT

REPOSITORY = "https://github.com/allenporter/home-assistant-datasets"
COMMIT = "d5ebbf09893d5753e051cdda76c6dbba479fa116"
MAX_ROUNDS = 2  # enough to look at the house first, or to correct a call
MAX_TOKENS = 120
_DERIVED = {"is_closed", "is_opening", "is_closing"}  # the set's own checker ignores these too
_LOOPBACK_ONLY = [
    "unshare",
    "--user",
    "--map-root-user",
    "--net",
    "sh",
    "-ec",
    'ip link set lo up; exec "$@"',
    "sh",
]

House = Callable[..., Json]


def cloned_set() -> Path:
    def clone(path: Path) -> None:
        subprocess.run(["git", "clone", "-q", "--filter=blob:none", "--sparse", REPOSITORY, path], check=True)
        for command in (["sparse-checkout", "set", "datasets/assist-mini"], ["checkout", "-q", COMMIT]):
            subprocess.run(["git", "-C", path, *command], check=True)

    return Path(support_module("files").cached(f"assist-{COMMIT[:8]}", clone), "datasets/assist-mini")


@contextmanager
def open_house() -> Iterator[House]:
    """Home Assistant calls home, so it gets no network."""
    program = support_module("clients.home_assistant")
    program.install()
    script = ROOT / "tests/support/clients/assist_house.py"
    python = program.FOLDER / "environment/bin/python"
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            [*_LOOPBACK_ONLY, python, "-P", script, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=support_module("hosts.isolated").clean_environment(folder, "/usr/sbin", "/sbin"),
            encoding="utf-8",
        ) as process,
    ):

        def house(**asked: object) -> Json:
            assert process.stdin and process.stdout
            print(json.dumps(asked), file=process.stdin, flush=True)
            return dict(json.loads(process.stdout.readline()))

        yield house


@dataclass(frozen=True)
class Case:
    id: str
    sentence: str
    home: Json
    test: Json
    house: House
    kind: str = "house"

    def after(self, calls: list[Json]) -> Json:
        return self.house(home=self.home, setup=self.test.get("setup", {}), calls=calls)

    def is_right(self, seen: Json) -> bool:
        """What was asked for has changed, and nothing else."""
        for entity, before in seen["before"].items():
            change = self.test["expect_changes"].get(entity, {})
            wanted = before | change.get("attributes", {}) | {"state": change.get("state", before["state"])}
            ignored = {*_DERIVED, *self.test.get("ignore_changes", {}).get(entity, ())}
            if any(seen["after"][entity].get(name) != wanted[name] for name in wanted.keys() - ignored):
                return False
        return True

    def run(self, ask: Asker) -> Json:
        seen = self.after([])
        tools = [{"type": "function", "function": tool} for tool in seen["tools"]]
        messages = [{"role": "system", "content": seen["prompt"]}, {"role": "user", "content": self.sentence}]
        answers, calls = [], list[Json]()
        for _ in range(MAX_ROUNDS):
            answers.append(answer := ask(messages, tools, MAX_TOKENS))
            seen = self.after(calls := calls + answer.calls)
            if not answer.calls or seen["after"] != seen["before"]:
                break
            ids = [call["id"] for call in answer.message.get("tool_calls") or []]
            messages.append(answer.message)  # so calls that were left in the text stay there
            for index, result in enumerate(seen["results"][-len(answer.calls) :]):
                messages.append(
                    {"role": "tool", "tool_call_id": ids[index] if ids else "0", "content": result}
                )
        return {"right": self.is_right(seen), "answers": [*map(vars, answers)], "results": seen["results"]}


def cases_in(folder: Path, house: House) -> list[Case]:
    """A home's cases come together, as they would in that home."""
    cases = []
    for path in sorted(folder.glob("*/[!_]*.yaml")):
        home = yaml.safe_load(path.with_name("_fixtures.yaml").read_text("utf-8"))
        for number, test in enumerate(yaml.safe_load(path.read_text("utf-8"))["tests"]):
            cases += [
                Case(f"{path.parent.name} {number} {said}", said, home, test, house)
                for said in test["sentences"]
            ]
    return cases
