"""Nothing in a doc or a ppt can move, so a run whose text must change is overwritten.

Its first character becomes one that the document does not use, which stands in for the new text.
The rest become optional hyphens, which anydoc drops.
"""

from dataclasses import dataclass, field


@dataclass
class Prepared:
    stand_ins: dict[int, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class StandIns:
    def __init__(self, whole_text: str, prepared: Prepared) -> None:
        used, self._prepared = set(whole_text) | {"\xad"}, prepared
        self._unused = {  # by the bytes in a character
            1: (code for code in range(0xFF, 0xA0, -1) if chr(code) not in used),
            2: (code for code in range(0xE000, 0xF000) if chr(code) not in used),
        }
        self._codes: dict[tuple[int, str], int] = {}

    def code(self, text: str, width: int) -> int:
        """Zero if none is left."""
        if code := self._codes.get((width, text)) or next(self._unused[width], 0):
            self._codes[width, text], self._prepared.stand_ins[code] = code, text
        else:
            self._prepared.warnings.append("Some raised text or symbols were read as plain letters.")
        return code
