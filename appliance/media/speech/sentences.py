"""Turns Markdown, as it arrives, into plain sentences."""

import html
from collections.abc import Iterator

import regex
from sentence_stream import SentenceBoundaryDetector

MAX_SENTENCE_LENGTH = 300  # characters; time and memory grow with it, and voices hurry through longer ones
SHORT_SENTENCE = 50

_FENCE = regex.compile(r"\s*(`{3,}|~{3,})[^`]*$")
_MARKER = regex.compile(r"\s*(?:(?:>|#{1,6}\s|[-*+•]\s|\[[ xX]\]\s)\s*)*")
_NUMBER = regex.compile(r"^(\d{1,3})[.)]\s")
_KNOWN_KIND = regex.compile(r"(?!\s*(?:\||```|~~~))\P{L}*+\p{L}..")
_MORE_STOPS = regex.compile(r"(?<=[\p{STerm}…\u037e\u0f0d\u0f0e]{3})[\p{STerm}…\u037e\u0f0d\u0f0e]+")
_INLINE = [
    (regex.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\x1b\[[\d;]*m", ""),  # a terminal's colours
        (r"\]\((?:[^()\s]|\([^()\s]*\))*+(?:\s\"[^\"]*\")?\)", "]"),  # a link's target
        (r"\[\^?\d{1,3}\]|!(?=\[)", ""),  # footnotes, and the mark of a picture
        (r"<?https?://(?:www\.)?([\w.-]*\w)(?:[^\s<>]*[\w/])?>?", r"\1"),
        (r"(?<=\w)<sup>(-?\d+)</sup>", r"^\1"),
        (r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}\b)", ""),  # between a number's thousands
        (r"</?(?:[abipu]|br|em|strong|code|su[bp]|span|div|speak|break|li|[ou]l|h\d)(?:\s[^<>]*)?/?>", " "),
        (r"(?<=\d) ?\* ?(?=\d)", " \N{MULTIPLICATION SIGN} "),
        (r"~~|[*`\[\]\p{Cf}]|\\(?=\p{P})", ""),
        (r"(?![©®™])[\p{Extended_Pictographic}\p{Emoji_Modifier}\p{Regional_Indicator}\ufe0f\u20e3]", " "),
        (r"[_\p{C}]", " "),
        (r"\s+", " "),
        (r" (?=[.,;!?](?: |$))", ""),
    ]
]
_PLACES_TO_CUT = [regex.compile(rf"(?r){mark}") for mark in (r"[.!?] ", r"[;:—] ", r", |[、\uff0c]", " ")]


class _Detector(SentenceBoundaryDetector):
    """The library is cubic in a run of full stops, and quadratic in one without letters."""

    _last = ""

    def add_chunk(self, chunk: str) -> list[str]:
        before = self._last[-3:]
        chunk = _MORE_STOPS.sub("", before + chunk)[len(before) :]
        self._last = (self._last + chunk)[-MAX_SENTENCE_LENGTH:]
        sentences = super().add_chunk(chunk)
        if len(self._last) == MAX_SENTENCE_LENGTH and not any(map(str.isalpha, self._last)):
            sentences.append(self.finish())
            self._last = ""
        return sentences


def _within_limit(sentence: str) -> Iterator[str]:
    while len(sentence) > MAX_SENTENCE_LENGTH:
        places = (
            mark.search(sentence, MAX_SENTENCE_LENGTH // 4, MAX_SENTENCE_LENGTH) for mark in _PLACES_TO_CUT
        )
        cut = next((place.end() for place in places if place), MAX_SENTENCE_LENGTH)
        yield sentence[:cut].strip()
        sentence = sentence[cut:]
    yield sentence


def _plain(marked: str) -> list[str]:
    text = html.unescape(marked)
    for pattern, replacement in _INLINE:
        text = pattern.sub(replacement, text)
    # Again, since markup hides where a sentence starts.
    detector = _Detector()
    sentences = [*detector.add_chunk(text), detector.finish()]
    pieces = (piece for sentence in sentences for piece in _within_limit(sentence))
    return [piece for piece in pieces if any(character.isalnum() for character in piece)]


class Sentences:
    """Blocks of code, pictographs and the targets of links are left out."""

    def __init__(self) -> None:
        self._detector = _Detector()
        self._held: str | None = ""  # the start of a line, until its kind is known
        self._fence = ""

    def add(self, text: str) -> list[str]:
        """The sentences that this completes."""
        found: list[str] = []
        for part in regex.findall(r"[^\n]*\n|[^\n]+", text):
            line, is_whole = part.rstrip("\r\n"), part.endswith("\n")
            if self._held is None:
                found += self._detector.add_chunk(line)
            else:
                self._held += line
                if is_whole or (not self._fence and _KNOWN_KIND.match(self._held)):
                    found += self._begin(self._held)
                    self._held = None
            if is_whole:
                self._held = ""
        return [sentence for marked in found for sentence in _plain(marked)]

    def _begin(self, line: str) -> list[str]:
        if self._fence:
            if line.strip().startswith(self._fence):
                self._fence = ""
            return []
        if line.lstrip()[:1].islower():  # a sentence that was wrapped
            return self._detector.add_chunk(f" {line}")
        earlier = self._detector.finish()
        if fence := _FENCE.match(line):
            self._fence, line = fence[1], ""
        elif line.lstrip().startswith("|"):
            line = ", ".join(cell.strip() for cell in line.split("|") if cell.strip(" :-"))
        line = _NUMBER.sub(r"\1: ", _MARKER.sub("", line, count=1))
        return [earlier, *self._detector.add_chunk(line)]

    def finish(self) -> list[str]:
        return self.add("\n") + _plain(self._detector.finish())


def sentences_of(text: str) -> list[str]:
    sentences = Sentences()
    return sentences.add(text) + sentences.finish()


def short_ones_joined(sentences: list[str]) -> list[str]:
    """Up to an ordinary sentence's length. The first stays alone, as the listener waits for it."""
    pieces: list[str] = []
    for sentence in sentences:
        follows_short = len(pieces) > 1 and len(pieces[-1]) <= SHORT_SENTENCE and pieces[-1][-1] in ".!?"
        if follows_short and len(sentence) <= SHORT_SENTENCE:
            pieces[-1] += f" {sentence}"
        else:
            pieces.append(sentence)
    return pieces
