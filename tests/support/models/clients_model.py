"""The scripted model as real programs meet it: with a long context, and `appliance connect`."""

import json
import subprocess

import tomlkit

from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import COMMAND, environment


def open_server(home, context, **more_models):
    model = {"path": str(random_models.hybrid()), "rope_scale": 16.0, "context": context}
    home.mkdir()
    (home / "models.toml").write_text(tomlkit.dumps({"models": {"scripted": model} | more_models}))
    return ScriptedServer(home, "scripted")


def connect(server, *arguments):
    """What the command prints."""
    command = [*COMMAND, "connect", *arguments, "--url", server.url, "--home", server.home.root]
    return subprocess.check_output(command, env=environment(APPLIANCE_API_KEY=server.key), text=True)


def call(tool, **arguments):
    """As Qwen3.5 writes it."""
    values = {name: each if isinstance(each, str) else json.dumps(each) for name, each in arguments.items()}
    parameters = "".join(f"<parameter={name}>\n{value}\n</parameter>\n" for name, value in values.items())
    return f"<tool_call>\n<function={tool}>\n{parameters}</function>\n</tool_call>"


def after_thinking(prompt, reply):
    return f"I know how.\n</think>\n\n{reply}" if prompt.endswith("<think>\n") else reply


def latest(prompt):
    """What has come since the model last spoke."""
    return prompt.split("<|im_start|>assistant")[-2].partition("<|im_end|>")[2]
