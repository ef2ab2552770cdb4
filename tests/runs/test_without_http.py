"""Runs belong to the services, so any front end has them."""

import subprocess
import sys

import pytest

from tests.support.random_weights import random_models
from tests.support.server import environment

PROGRAM = """
import asyncio, sys
from pathlib import Path
sys.modules["litestar"] = None

from appliance.chat.conversation import Conversation, Message, SamplingOptions
from appliance.media.session import MediaState
from appliance.models.tiers import Preset
from appliance.runs.chats.state import ChatState
from appliance.runs.run_store import Once, Run
from appliance.runs.workflows.executor import new_run
from appliance.runs.workflows.plan import Step
from appliance.runs.workflows.state import WorkflowState
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.services import Services
from appliance.service.startup import Startup
from appliance.store.home import Home
from appliance.store.settings import load_settings

BRIEF = SamplingOptions(preset=Preset(max_tokens=2))

def read_chat(caller, request):
    conversation = Conversation(messages=[Message("user", request["say"])], sampling=BRIEF)
    return ReplyRequest(caller=caller, model=None, conversation=conversation)

async def main(home, model):
    services = Services(Startup(home, load_settings(home), model), read_chat)
    await services.start()
    key, media = services.keys.by_secret(services.keys.add("hall")).id, MediaState("")
    chat, workflow = Run("run", "chat", key, key, "queued", ""), new_run(key, key, "")
    await services.runner.create(chat, ChatState(request={"say": "Hello"}, media=media), [], Once())
    assets = [{"user_label": "a", "type": "image"}]
    step = Step(tool_name="create_asset_manifest", arguments={"assets": assets})
    steps, units = await services.runs.workflows.checked(key, [step], None)
    state = WorkflowState(steps=steps, media=media, token_type="auto", units=units)
    await services.runs.workflows.start(workflow, state, Once())
    for run in (chat, workflow):
        print([each async for each in services.runner.follow(run, -1)][-1].status)
    await services.close()

asyncio.run(main(Home.open(Path(sys.argv[1])), sys.argv[2]))
"""


@pytest.mark.thorough
def test_a_chat_and_a_workflow_run_without_litestar(home):
    home.settings.write_text("mdns = false")
    command = [sys.executable, "-c", PROGRAM, home.root, random_models.hybrid()]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["completed", "completed"], done.stderr
