"""Standard input and output."""

import errno
import os
import sys
from pathlib import Path


def redirect(descriptor: int, path: Path = Path(os.devnull)) -> None:
    """For native code and child processes too. Output is appended."""
    with path.open("ab" if descriptor else "rb") as file:
        os.dup2(file.fileno(), descriptor)


def print_to_standard_error() -> None:
    """Send all output to wherever descriptor 2 now leads."""
    os.dup2(2, 1)
    # Python's stream for a Windows console fails once its descriptor is a file.
    sys.stdout = sys.stderr = os.fdopen(
        2, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False
    )


def reader_has_gone(error: OSError) -> bool:
    """As with `| head`. Windows reports a write to such a pipe as an invalid argument."""
    return isinstance(error, BrokenPipeError) or (
        sys.platform == "win32" and error.errno == errno.EINVAL and not (error.filename or error.winerror)
    )


def let_error_be_read() -> None:
    """After a double-click, the window would close at once."""
    if sys.platform == "win32":
        from appliance.system.windows import console

        if console.closes_with_us():
            console.wait_for_key()


def console_code_page() -> str | None:
    """What other programs may write to a pipe instead of UTF-8."""
    if sys.platform == "win32":
        from appliance.system.windows import console

        return console.encoding()
    return None
