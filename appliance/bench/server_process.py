"""A server under test, as a process of ours on loopback."""

import contextlib
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Self

import httpx2
import msgspec
import psutil

from appliance.api.admin.monitor import EngineState, Status
from appliance.bench.client import Target
from appliance.engine.stats import EngineStats
from appliance.errors import ApplianceError
from appliance.server.port_checks import claim
from appliance.store.bundle import own_command
from appliance.store.home import Home
from appliance.system.processes import ask_to_stop

_KEY = "benchmark"
STOP_SECONDS = 30


@dataclass(eq=False)
class ServerProcess:
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)  # beside ours
    folder: Path | None = None  # to run in
    target: Target = field(init=False)
    _process: subprocess.Popen[bytes] = field(init=False)
    _log: IO[bytes] = field(init=False)

    def __enter__(self) -> Self:
        port = claim("127.0.0.1", 0)[1]
        self.target = Target(f"http://127.0.0.1:{port}", _KEY)
        self._log = tempfile.TemporaryFile()
        self._process = subprocess.Popen(
            [*self.command, "--host", "127.0.0.1", "--port", str(port)],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            env=os.environ | self.environment | {"APPLIANCE_API_KEY": _KEY},
            cwd=self.folder,
        )
        with httpx2.Client(base_url=self.target.url, trust_env=False) as client:
            while self._process.poll() is None:
                with contextlib.suppress(httpx2.TransportError):
                    if (health := client.get("/health")).is_success:
                        return self
                    if '"status":"error"' in health.text:  # Appliance stays up without its model
                        self.__exit__()
                        raise ApplianceError(health.json().get("cause", health.text))
                time.sleep(0.05)
        self._log.seek(0)
        last_words = self._log.read().decode(errors="replace").strip()[-500:]
        self.__exit__()
        raise ApplianceError(last_words)

    def _ask_to_stop(self) -> None:
        ask_to_stop(self._process.pid)  # so that it saves its cache

    def __exit__(self, *_: object) -> None:
        if self._process.poll() is None:
            self._ask_to_stop()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_SECONDS)
        self._process.kill()
        self._process.wait()
        self._log.close()

    def restart(self) -> None:
        self.__exit__()
        self.__enter__()

    def recall(self) -> None:
        """Whatever this server needs to be told after a restart, to find its cache again."""

    def _processes(self) -> list[psutil.Process]:
        process = psutil.Process(self._process.pid)
        return [process, *process.children(recursive=True)]

    def cpu_seconds(self) -> float:
        return sum(sum(member.cpu_times()[:2]) for member in self._processes())

    def wait_until_idle(self) -> None:
        """After a reply its threads spin for a moment, and it may read ahead or save its cache."""
        used = -1.0
        while (now := self.cpu_seconds()) > used + 0.1:
            used = now
            time.sleep(0.8)

    def resident_megabytes(self) -> float:
        return sum(member.memory_info().rss for member in self._processes()) / 1e6


class OwnServer(ServerProcess):
    """Appliance, with a home that is only for the benchmark."""

    def __init__(self, home: Home) -> None:
        super().__init__([*own_command(), "serve", "--home", str(home.root), "--rate-limit", "0"])
        self.home = home

    def engine(self) -> EngineState:
        url, headers = f"{self.target.url}/admin/status", {"api-key": self.target.key}
        status = httpx2.get(url, headers=headers, trust_env=False, timeout=60).raise_for_status()
        return msgspec.json.decode(status.content, type=Status).engines[0]

    def counted_since(self, before: EngineStats) -> EngineStats:
        now = vars(self.engine().counts)
        return EngineStats(**{name: count - getattr(before, name) for name, count in now.items()})
