"""What the server is doing."""

from collections import deque
from datetime import datetime
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.content import Content
from textual.widgets import Static

from tui.client import Client
from tui.widgets.charts import Graph, Meters, Reading
from tui.widgets.pane import Pane, Table
from tui.widgets.text import cell, clean
from tui.wire import Gauge, Sensors, Status


def _memory(gauge: Gauge) -> Reading:
    used, total = gauge.used, gauge.total
    return Reading(gauge.name, used / max(total, 1), f"{used / 2**30:.1f}/{total / 2**30:.0f} GB")


def _sensors(gpu: Sensors) -> Reading:
    units = {"%": gpu.load_percent, "°C": gpu.celsius, "W": gpu.watts}
    text = " ".join(f"{value:.0f}{unit}" for unit, value in units.items() if value is not None)
    name = gpu.name.removeprefix("NVIDIA ").removeprefix("GeForce ")
    return Reading(name, (gpu.load_percent or 0) / 100, text or "no reading", more_is_worse=False)


class MonitorPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("c,delete", "cancel", "Cancel request", id="monitor.cancel")
    ]

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="monitor-pane")
        self._speed = Graph("Throughput", "tokens/s", "$primary", id="throughput")
        self._wait = Graph("First token", "s", "$accent", id="first-token")
        self._meters = Meters("Machine", id="machine")
        self._keys = Table(("Key", 14), ("Requests", None), ("Refused", None), id="by-key", title="By key")
        self._requests = Table(
            ("Key", 12),
            ("Model", 24),
            ("State", 9),
            ("Seconds", None),
            ("Tokens", None),
            id="requests",
            title="Requests",
        )
        self._errors = Static()
        self._speeds: deque[float] = deque(maxlen=300)
        self._latest: Status | None = None
        self._drawn_errors: list[tuple[float, str]] | None = None

    def compose(self) -> ComposeResult:
        self._keys.show_cursor = self._keys.can_focus = False
        errors = VerticalScroll(self._errors, id="errors")
        errors.border_title = "Recent errors"
        yield from (self._speed, self._wait, self._meters, self._keys, self._requests, errors)

    def opened(self) -> None:
        self._requests.focus()
        if self._latest:
            self.call_after_refresh(self._draw, self._latest)

    def show_status(self, status: Status, visible: bool) -> None:
        if self._latest and (seconds := status.time - self._latest.time) > 0:
            tokens = status.tokens.completion_tokens - self._latest.tokens.completion_tokens
            self._speeds.append(max(tokens, 0) / seconds)  # a restart sets the count back
        self._latest = status
        if visible:
            self._draw(status)

    def _draw(self, status: Status) -> None:
        self._speed.show(self._speeds)
        self._wait.show(status.first_token_seconds)
        hits = status.tokens.cached_tokens / max(status.tokens.prompt_tokens, 1)
        self._meters.show(
            [
                Reading("CPU", status.cpu_percent / 100, f"{status.cpu_percent:.0f}%"),
                *map(_memory, [status.ram, *status.gpus]),
                *map(_sensors, status.gpu_sensors),
                Reading("Cache hits", hits, f"{hits:.0%}", more_is_worse=False),
                *(Reading(f"KV {kv.name}", kv.used / kv.total, f"{kv.used}/{kv.total}") for kv in status.kv),
            ]
        )
        self._keys.show({k.name: [cell(k.name), cell(k.requests), cell(k.refusals)] for k in status.keys})
        requests = sorted(status.requests, key=lambda request: (request.state == "queued", request.key))
        self._requests.show(
            {str(r.id): [*map(cell, (r.key, r.model, r.state, round(r.seconds), r.tokens))] for r in requests}
        )
        queued = sum(request.state == "queued" for request in requests)
        title = f"Requests: {len(requests) - queued} running, {queued} queued"
        if title != self._requests.border_title:
            self._requests.border_title = title
        if status.errors != self._drawn_errors:
            self._drawn_errors = status.errors
            lines = [
                Content.assemble((f"{datetime.fromtimestamp(when):%H:%M:%S} ", "$text-error"), clean(message))
                for when, message in reversed(status.errors)
            ]
            self._errors.update(Content("\n").join(lines) if lines else Content.styled("None.", "dim"))

    def action_cancel(self) -> None:
        if request := self._requests.selected:
            self.attempt(self.client.call("DELETE", f"/admin/requests/{request}"))
