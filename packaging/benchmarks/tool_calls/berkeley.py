"""Cases of the Berkeley Function Calling Leaderboard (Patil et al., Apache 2.0), and its own checker."""

import importlib
import json
import random
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from benchmarks.setup import support_module
from benchmarks.tool_calls.asking import Asker, Json

PACKAGE = "bfcl-eval==2026.3.23"
KINDS = {
    "single": "simple_python",
    "parallel": "parallel",
    "live": "live_simple",
    "irrelevant": "irrelevance",
}
PER_KIND = 50
SEED = 2027
MAX_TOKENS = 300
_JSON_TYPES = {"dict": "object", "float": "number", "tuple": "array", "any": "string"}


def _install(folder: Path, package: str) -> None:
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", folder, package], check=True)


@cache
def _folder() -> Path:
    installs = support_module("installs")
    installs.install_once("bfcl", PACKAGE, _install)
    return Path(installs.FOLDER / "bfcl")


@cache
def _checker() -> Any:
    """Its table of models would import every vendor's SDK, only to say that dots become underscores."""
    table = defaultdict[str, Any](lambda: SimpleNamespace(underscore_to_dot=True))
    stand_in: Any = SimpleNamespace(MODEL_CONFIG_MAPPING=table)
    sys.modules["bfcl_eval.constants.model_config"] = stand_in
    sys.path.append(str(_folder()))
    return importlib.import_module("bfcl_eval.eval_checker.ast_eval.ast_checker")


def _json_schema(schema: Json) -> Json:
    """The set names its types as Python does."""
    kind = schema.get("type", "any")
    result = schema | {"type": _JSON_TYPES.get(kind, kind)}
    if "properties" in schema:
        result["properties"] = {name: _json_schema(each) for name, each in schema["properties"].items()}
    if "items" in schema:
        result["items"] = _json_schema(schema["items"])
    return result


@dataclass(frozen=True)
class Case:
    id: str
    kind: str
    messages: list[Json]
    functions: list[Json]
    expected: list[Json] | None  # None where no call is right

    @property
    def tools(self) -> list[Json]:
        renamed = (
            each | {"name": each["name"].replace(".", "_"), "parameters": _json_schema(each["parameters"])}
            for each in self.functions
        )
        return [{"type": "function", "function": each} for each in renamed]

    def is_right(self, calls: list[Json]) -> bool:
        if self.expected is None:
            return not calls
        made, checker = [{call["name"]: call["arguments"]} for call in calls], _checker()
        language = checker.Language.PYTHON
        return bool(
            checker.ast_checker(self.functions, made, self.expected, language, KINDS[self.kind], "")["valid"]
        )

    def run(self, ask: Asker) -> Json:
        answer = ask(self.messages, self.tools, MAX_TOKENS)
        right = "error" not in answer.message and self.is_right(answer.calls)
        return {"right": right, "answers": [vars(answer)]}


def _rows(path: Path) -> list[Json]:
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()] if path.exists() else []


def cases_of(kind: str) -> list[Case]:
    data, name = _folder() / "bfcl_eval/data", f"BFCL_v4_{KINDS[kind]}.json"
    expected = {row["id"]: row["ground_truth"] for row in _rows(data / "possible_answer" / name)}
    return [
        Case(row["id"], kind, row["question"][0], row["function"], expected.get(row["id"]))
        for row in _rows(data / name)
    ]


def sample(number: int) -> list[Case]:
    """Samples share no case. The kinds take turns, so that the start of a sample is a fair one too."""
    columns = []
    for kind in KINDS:
        cases = cases_of(kind)
        random.Random(SEED).shuffle(cases)
        columns.append(cases[number * PER_KIND : (number + 1) * PER_KIND])
    return [case for row in zip(*columns, strict=True) for case in row]
