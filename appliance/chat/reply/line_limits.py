"""Ends a reply at a line, as editors ask when they complete code."""

import time


class LineLimits:
    def __init__(self, min_indent: int, seconds: float) -> None:
        self.reached = False
        self._least_indent = min_indent
        self._seconds = seconds
        self._first_text: float | None = None
        self._indent: int | None = None  # so far, while a later line holds only blanks

    def feed(self, text: str) -> str:
        """The part that comes before a limit."""
        if not (self._least_indent or self._seconds):
            return text
        if self.reached:
            return ""
        now = time.monotonic()
        self._first_text = self._first_text or now
        is_late = 0 < self._seconds < now - self._first_text
        for at, character in enumerate(text):
            if self._indent is not None:
                if character in " \t":
                    self._indent += 1
                    continue
                if self._indent < self._least_indent:
                    self.reached = True
                    return text[:at]
            self._indent = 0 if character == "\n" else None
            if is_late and character == "\n":
                self.reached = True
                return text[: at + 1]
        return text
