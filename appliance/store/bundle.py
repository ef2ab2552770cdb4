"""What differs when Appliance is one executable."""

import sys
from pathlib import Path


def is_frozen() -> bool:
    return bool(getattr(sys, "frozen", False))


def own_command() -> list[str]:
    return [sys.executable] if is_frozen() else [sys.executable, "-m", "appliance"]


def portable_folders() -> list[Path]:
    """Further places for a models.toml and a models folder."""
    return [Path(sys.executable).parent] if is_frozen() else []
