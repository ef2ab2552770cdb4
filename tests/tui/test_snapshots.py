"""Each screen at 80x24, on fixed data from a PC with a GPU, which no test machine has.

UPDATE_SNAPSHOTS=1 rewrites the snapshots, and saves each screen as an SVG in the test's temporary folder.
"""

import asyncio
import math
import os
from datetime import datetime
from pathlib import Path

import msgspec
import pytest

from appliance.access.keys import Key
from appliance.access.usage import DayUsage
from appliance.api.admin.model_advice import Quantization, Suggestion
from appliance.api.admin.models import ModelRow
from appliance.api.admin.monitor import Status
from appliance.api.admin.programs import ProgramRow
from appliance.api.admin.runs import RunRow
from appliance.api.admin.settings import CommonSettings
from appliance.api.admin.sharing import FIREWALL_NOTE, WARNING_NOTE, Invitation, qr_lines
from appliance.programs.known import find_program
from appliance.programs.recipe import Endpoint, Setup, as_text
from appliance.service.live_settings import AT_NEXT_START, AT_ONCE
from appliance.service.tool_admin import Overview, SourceRow, ToolRow
from appliance.store.settings import Settings
from tests.tui.driver import opened
from tui.client import Client

pytestmark = pytest.mark.anyio

NOON = datetime(2030, 1, 2, 12).timestamp()
GB = 10**9
OTHER = find_program("other")
ENDPOINT = Endpoint(url="http://192.168.1.20:8000", key="YOUR_KEY", model="qwen3.5-9b", context=32768)
LINK = f"{ENDPOINT.url}/#pair=7KQ2M9XD"
TOOLS = [
    ToolRow("files_read_text_file", "Read a file as text.", {}, 187, False, []),
    ToolRow("files_write_file", "Make or replace a file.", {}, 121, True, ["home-hub"]),
]
ANSWER = """Use `sum`:

```python
def mean(values):
    return sum(values) / len(values)
```

It fails on an **empty** list."""


def status(tick):
    fields = {
        "time": NOON + 2 * tick,
        "status": "ok",
        "game_mode": None,
        "default_model": "qwen3.5-9b",
        "url": "http://127.0.0.1:8000",
        "lan_urls": ["http://192.168.1.20:8000"],
        "lan_addresses": ["192.168.1.20"],
        "tokens": {
            "prompt_tokens": 1000,
            "cached_tokens": 720,
            "completion_tokens": int(90 * tick + 200 * math.sin(tick / 3)),
        },
        "first_token_seconds": [0.1 + (index * 7 % 11) / 20 for index in range(50)],
        "requests": [
            {
                "id": 1,
                "key": "home-hub",
                "model": "qwen3.5-9b",
                "state": "running",
                "seconds": 3,
                "tokens": 120,
            },
            {"id": 2, "key": "laptop", "model": "qwen3.5-9b", "state": "queued", "seconds": 1, "tokens": 0},
        ],
        "keys": [
            {"name": "home-hub", "requests": 412, "refusals": 3},
            {"name": "laptop", "requests": 57, "refusals": 0},
        ],
        "kv": [{"name": "qwen3.5-9b", "used": 9000, "total": 32768}],
        "cpu_percent": 14,
        "ram": {"name": "RAM", "used": 11 << 30, "total": 32 << 30},
        "gpus": [{"name": "Vulkan0 A graphics card", "used": 10 << 30, "total": 12 << 30}],
        "gpu_sensors": [{"name": "NVIDIA GeForce RTX 4070", "load_percent": 87, "celsius": 71, "watts": 182}],
        "downloads": [],
        "errors": [(NOON, "The queue for qwen3.5-9b is full. Try again soon.")],
    }
    return msgspec.to_builtins(msgspec.convert(fields, Status))  # so that it cannot drift from the server's


def model(name, size, fit, state, reason="", task="chat"):
    description, default = "For a GPU with 8 to 12 GB.", state == "loaded"
    return ModelRow(
        id=name,
        description=description,
        source="the hub",
        size=int(size * GB),
        state=state,
        default=default,
        fit=fit,
        fit_reason=reason,
        error=None,
        tasks=[task],
        tokens_per_second=None,
    )


class FixedClient(Client):
    answers = {  # noqa: RUF012
        "/v1/models": {"data": [{"id": "qwen3.5-9b", "aliases": [], "context_length": 32768}]},
        "/app/conversations": [{"id": "a", "title": "How do I average a list?", "updated": NOON}],
        "/app/conversations/a": {
            "messages": [
                {"role": "user", "content": "How do I average a list?"},
                {"role": "assistant", "content": ANSWER, "reasoning": "They want Python."},
            ]
        },
        "/admin/models": [
            model(
                "qwen3.5-9b", 5.7, "GPU", "loaded", "All layers on Vulkan0, a context of 32768 with f16 KV."
            ),
            model("smollm2-135m-instruct", 0.1, "GPU", "installed"),
            model("qwen3.6-35b-a3b-gguf-iq4xs", 17.7, "GPU + RAM", "available"),
            model("whisper-small", 0.5, "CPU", "available", task="transcription"),
        ],
        "/admin/models/suggestion": Suggestion(None),
        "/admin/hub/files": [
            Quantization(
                file=name,
                source=name,
                size=size * GB,
                fit=fit,
                fit_reason="It needs 8 GB.",
                tokens_per_second=pace,
            )
            for name, size, fit, pace in [
                ("model-Q4_K_M.gguf", 7, "GPU", 43),
                ("model-Q8_0.gguf", 13, "GPU + RAM", 6.2),
                ("BF16/a-model-with-a-rather-long-name-BF16-00001-of-00002.gguf", 64, "too large", None),
            ]
        ],
        "/admin/settings": CommonSettings(
            {name: getattr(Settings(), name) for name in (*AT_ONCE, *AT_NEXT_START)}, [*AT_NEXT_START]
        ),
        "/admin/keys": [
            Key(id="1", name="owner"),
            Key(id="2", name="home-hub", rate_limit=120, expires=NOON + 4e8, daily_tokens=500_000),
        ],
        "/admin/programs": [ProgramRow(OTHER.id, OTHER.name)],
        "/admin/programs/other": Setup(
            key_name=None,
            endpoint=ENDPOINT,
            settings=as_text(OTHER, OTHER.recipe(ENDPOINT), "posix"),
            notes=[],
            warnings=[],
        ),
        "/admin/share": Invitation(
            server_url=ENDPOINT.url.replace("http", "https"),
            always_open=False,
            paired=[],
            url=LINK,
            code=LINK[-8:],
            expires_at=2**40,
            qr=qr_lines(LINK),
            address="192.168.1.20",
            addresses=["192.168.1.20", "172.20.0.1"],
            notes=[WARNING_NOTE, "Fingerprint: 3F9A1-07C4E-B82D5-61E0A", FIREWALL_NOTE],
        ),
        "/admin/status": status(49),
        "/admin/usage": [DayUsage("2030-01-02", "2", "home-hub", 412, 181_000, 6)],
        "/admin/tools": Overview(
            [
                SourceRow(
                    "files",
                    "mcp",
                    "npx -y @scope/server-filesystem D:\\notes",
                    "ready",
                    "",
                    ["home-hub"],
                    TOOLS,
                ),
                SourceRow(
                    "hub", "mcp", "http://192.168.1.10/api/mcp", "unavailable", "it did not answer.", [], []
                ),
            ],
            "qwen3.5-9b",
            ["home-hub"],
            "",
        ),
        "/admin/runs": [
            RunRow("a", "workflow", "laptop", "A teaser for the bakery", "running", 0.4, NOON),
            RunRow("b", "chat", "home-hub", "Draw the garden in winter.", "completed", 1, NOON - 900),
        ],
    }

    async def call(self, _method, path, *_, **__):
        return msgspec.json.encode(self.answers.get(path))

    async def events(self, _method, _path, shape, **_):
        for tick in range(50):
            yield msgspec.convert(status(tick), shape)
        await asyncio.Future()


SCREENS = {
    "welcome": ([], "Type below"),
    "chat": (["ctrl+o", "enter"], "empty"),
    "saved-chats": (["ctrl+o"], "average"),
    "chat-settings": (["ctrl+s"], "System prompt"),
    "monitor": (["f3"], "peak"),
    "models": (["f4"], "All layers"),
    "quantizations": (["f4", "f", "a", "slash", "b", "enter"], "Q8_0"),
    "settings": (["f12"], "Requests a minute"),
    "keys": (["f5"], "home-hub"),
    "new-key": (["f5", "n"], "Days until"),
    "connect": (["f5", "c"], "YOUR_KEY"),
    "share": (["f5", "p"], "Scan this"),
    "runs": (["f6"], "bakery"),
    "tools": (["f10"], "Read a file"),
    "add-server": (["f10", "a"], "pasted JSON"),
    "help": (["f1"], "Everywhere"),
}


@pytest.mark.parametrize("name", SCREENS)
async def test_snapshot(name, tmp_path):
    keys, sign = SCREENS[name]
    path = Path(__file__).with_name("snapshots") / f"{name}.txt"
    async with opened(None, tmp_path, client=FixedClient("http://127.0.0.1", "", verify=False)) as app:
        for key in keys:
            await app.press(key)
            await app.pilot.pause(0.1)
        await app.sees(sign)
        if os.environ.get("UPDATE_SNAPSHOTS"):
            await app.pilot.pause(1)
            path.write_text(app.screen(), "utf-8")
            app.app.save_screenshot(f"{name}.svg", str(tmp_path))
        await app.until(lambda: app.screen() == path.read_text("utf-8"))
