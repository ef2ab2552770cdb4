"""Changes the common settings of a running server, and in its settings.toml."""

import contextlib
import json
import threading
from typing import Any

import msgspec

from appliance.errors import ApplianceError, Conflict, invalid
from appliance.service.startup import Startup
from appliance.store.home import write_private
from appliance.store.settings import Settings, load_settings, save_settings

# Whatever uses these reads them each time.
AT_ONCE = ("rate_limit", "idle_unload_minutes", "pause_for", "gpu_reserve_mb", "record_replays")
AT_NEXT_START = ("host", "port")
_HOSTS = ("127.0.0.1", "0.0.0.0")  # any other might keep the server from starting
_MAX_NUMBER = 2**31 - 1


class LiveSettings:
    def __init__(self, launch: Startup) -> None:
        self._home, self._settings = launch.home, launch.settings
        self._lock = threading.Lock()
        self._changed: dict[str, Any] = {}
        self._edited = 0
        # A restarted worker is given the settings that the server started with, flags included.
        if not launch.private and self._home.changed_settings.exists():
            self._apply(json.loads(self._home.changed_settings.read_bytes()))

    def _apply(self, changes: dict[str, Any]) -> None:
        self._changed |= changes
        for name, value in changes.items():
            setattr(self._settings, name, value)

    def _stored(self) -> Settings:
        try:
            return load_settings(self._home)
        except ApplianceError as error:
            raise Conflict(f"Correct the file first. {error}") from error

    def reread_recording(self) -> None:
        """Someone who has turned it off in the file must not be recorded until a restart."""
        with self._lock, contextlib.suppress(ApplianceError, OSError):
            if (edited := self._home.settings.stat().st_mtime_ns) != self._edited:
                self._edited = edited
                self._settings.record_replays = load_settings(self._home).record_replays

    def values(self) -> dict[str, Any]:
        """As they are now; and for those that wait for a start, as they are stored."""
        sources = (AT_NEXT_START, self._stored()), (AT_ONCE, self._settings)
        return {name: getattr(source, name) for names, source in sources for name in names}

    def change(self, asked: dict[str, Any]) -> None:
        """All of them, or none."""
        changes = {name: _checked(name, value) for name, value in asked.items()}
        with self._lock:
            self._stored()
            save_settings(self._home, **changes)
            self._apply({name: value for name, value in changes.items() if name in AT_ONCE})
            write_private(self._home.changed_settings, json.dumps(self._changed))


def _checked(name: str, value: Any) -> Any:
    if name not in (known := (*AT_NEXT_START, *AT_ONCE)):
        raise invalid(name[:60], f"The settings that can be changed here are {', '.join(known)}.")
    try:
        msgspec.convert({name: value}, Settings)
    except msgspec.ValidationError as error:
        raise invalid(name, f"{str(error).partition(' - at ')[0]}.") from error
    if isinstance(value, int | float) and value > _MAX_NUMBER:
        raise invalid(name, f"Expected at most {_MAX_NUMBER}.")
    if name == "host" and value not in _HOSTS:
        raise invalid(name, f"Expected {' or '.join(_HOSTS)}. Write any other in settings.toml.")
    if name == "pause_for" and not all(each.strip() and each.isprintable() for each in value):
        raise invalid(name, "Expected the names of programs, such as game.exe.")
    return value
