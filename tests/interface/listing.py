"""Lists what programs may rely on, one thing a line.

`python -m tests.interface.listing > tests/interface/released/COMMIT.txt` records a release.
"""

import re
import tempfile
from pathlib import Path

import msgspec

import appliance
from appliance.cli.main import app
from appliance.models.config import CatalogueFile
from appliance.store.settings import Settings
from appliance.tools.sources.config import ToolConfig
from tests.support.server import Server, make_home


def _fields(schema, definitions, place="", seen=()):
    if reference := schema.get("$ref"):
        if reference not in seen:
            yield from _fields(
                definitions[reference.rpartition("/")[2]], definitions, place, (*seen, reference)
            )
        return
    yield from (f"{place}={value}" for value in schema.get("enum", ()))
    parts = [(place, option) for option in schema.get("anyOf", ())]
    parts += [
        (place + mark, schema.get(key)) for key, mark in (("items", "[]"), ("additionalProperties", ".*"))
    ]
    for name, part in schema.get("properties", {}).items():
        yield f"{place}.{name}"
        parts.append((f"{place}.{name}", part))
    for inner, part in parts:
        if isinstance(part, dict):
            yield from _fields(part, definitions, inner, seen)


def _routes(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield (route := f"route {method.upper()} {path}")
            yield from (f"{route} {each['in']} {each['name']}" for each in operation["parameters"])
            bodies = {status: body for status, body in operation["responses"].items() if status != "default"}
            for side, body in (bodies | {"body": operation.get("requestBody", {})}).items():
                for media_type, content in body.get("content", {}).items():
                    yield f"{route} {side} {media_type}"
                    yield from _fields(
                        content["schema"], document["components"]["schemas"], f"{route} {side} "
                    )


def _commands(command, words):
    yield words
    if command.default_command:
        for argument in command.assemble_argument_collection():
            yield from (f"{words} {name}" for name in argument.names)
    for name in command:
        if not name.startswith("-"):
            yield from _commands(command[name], f"{words} {name}")


def _settings():
    for file, shape in {"settings": Settings, "models": CatalogueFile, "tools": ToolConfig}.items():
        schema = msgspec.json.schema(shape)
        yield from _fields(schema, schema["$defs"], f"setting {file}.toml ")


def _variables():
    root = Path(appliance.__file__).parent.parent
    for path in (path for folder in ("appliance", "packaging") for path in (root / folder).rglob("*.py")):
        yield from (f"variable {name}" for name in re.findall(r'"(APPLIANCE_\w+)"', path.read_text("utf-8")))


def listing(server):
    metrics = re.findall(r"^# TYPE (appliance_\S+ \S+)", server.http.get("/metrics").text, re.MULTILINE)
    return {
        *_routes(server.http.get("/openapi.json").json()),
        *_commands(app, "command appliance"),
        *_settings(),
        *_variables(),
        *(f"metric {metric}" for metric in metrics),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Server(make_home(Path(folder, "home"))) as running:
        print(*sorted(listing(running)), sep="\n")
