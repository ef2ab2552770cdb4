"""A program's settings as data, and as text to paste."""

import json
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import tomlkit
from msgspec import Struct

from appliance.system.windows import powershell

Shell = Literal["posix", "powershell"]
Document = dict[str, Any]
FORMER = "APPLIANCE_FORMER_"  # before the name of a variable that `launch` has changed, for the user's value


class Endpoint(Struct, kw_only=True):
    """All that a recipe is made from."""

    url: str  # without /v1
    key: str
    model: str
    context: int
    sees: bool = False
    thinks: bool = False
    address: str | None = None  # from which no key need be sent
    embedding_model: str | None = None
    embedding_context: int | None = None
    transcription_model: str | None = None
    speech_model: str | None = None
    voice: str | None = None
    wyoming_port: int | None = None

    @property
    def v1(self) -> str:
        return f"{self.url}/v1"

    @property
    def longest_reply(self) -> int:
        """Agents keep this much of the context free, and their defaults are for far larger ones."""
        return min(self.context // 4, 32_000)


class Setup(Struct, kw_only=True):
    """What the server answers."""

    key_name: str | None
    endpoint: Endpoint
    settings: str
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Block:
    """Something to type in: the fields of a form by their labels, or lines of text."""

    heading: str
    content: dict[str, object] | str


@dataclass(frozen=True)
class Recipe:
    blocks: Sequence[Block] = ()
    files: dict[str, Document] = field(default_factory=dict)  # by name, in the agent's folder
    variables: dict[str, str] = field(default_factory=dict)  # an empty one must not be set
    arguments: Sequence[str] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Agent:
    """How a program of the terminal is started, and where it keeps its settings."""

    command: str
    install: str
    folder: str
    # The variables that make it use another folder, each with the path in there that it names.
    relocation: dict[str, str]
    # What `launch` also puts in that folder. In the user's own, it would be in the way.
    launch_files: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Program:
    id: str
    name: str
    recipe: Callable[[Endpoint], Recipe]
    min_context: int
    rate_limit: int | None = 0
    calls_tools: bool = True
    sends_pictures: bool = False
    speaks_wyoming: bool = False
    usually_elsewhere: bool = False  # on another machine, or in a container
    agent: Agent | None = None


def file_text(name: str, document: Document) -> str:
    return tomlkit.dumps(document) if name.endswith(".toml") else json.dumps(document, indent=2) + "\n"


def _assignment(name: str, value: str, shell: Shell) -> str:
    if shell == "powershell":
        return f"$env:{name} = {powershell.quote(value) if value else '$null'}"
    return f"export {name}={shlex.quote(value)}" if value else f"unset {name}"


def _word(word: str, shell: Shell) -> str:
    if shell == "posix":
        return shlex.quote(word)
    return word if re.fullmatch(r"[a-z-]+", word) else powershell.quote(word)


def _blocks(program: Program, recipe: Recipe, shell: Shell) -> Iterator[Block]:
    yield from recipe.blocks
    lines = [_assignment(name, value, shell) for name, value in recipe.variables.items()]
    if agent := program.agent:
        for name, document in recipe.files.items():
            yield Block(f"Merge into {agent.folder}/{name}", file_text(name, document))
        lines.append(" ".join(_word(word, shell) for word in (agent.command, *recipe.arguments)))
    if lines:
        yield Block("In PowerShell" if shell == "powershell" else "In a shell", "\n".join(lines))


def _content(content: dict[str, object] | str) -> str:
    if isinstance(content, str):
        return content.strip()
    width = max(map(len, content)) + 2
    return "\n".join(f"{label:<{width}}{value}" for label, value in content.items())


def as_text(program: Program, recipe: Recipe, shell: Shell) -> str:
    blocks = [f"{block.heading}:\n\n{_content(block.content)}" for block in _blocks(program, recipe, shell)]
    return "\n\n".join(blocks)
