"""For the tests that `run_tests.py --wine` cannot run."""

import ctypes
import sys

import pytest

UNDER_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


def wine_gap(what_wine_lacks):
    """Leaves a test out under Wine only. It still runs on Windows."""
    return pytest.mark.skipif(UNDER_WINE, reason=f"Wine's gap: {what_wine_lacks}")
