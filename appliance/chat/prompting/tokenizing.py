"""Tokenizes text of any length. llama.cpp's tokenizers are quadratic or recursive on long runs."""

import re
from collections.abc import Iterator

from appliance.engine.llama.model import Vocabulary

_MAX_PIECE = 4096
_LAST_WORD_GAP = re.compile(r".*\w(?= \w)", re.DOTALL)
# How many of a piece's last tokens to leave for the next. What follows a cut can change the very last ones.
_LEFT_OVER = range(12, 36)
_SAMPLES, _SAMPLE_CHARACTERS = 128, 500


def token_runs(
    vocabulary: Vocabulary, text: str, *, continues: bool = False, controls: bool = False
) -> Iterator[tuple[int, list[int]]]:
    """The tokens that the whole text would get, in runs, each with the number of characters in it."""
    start = 0
    while start < len(text):
        piece = text[start : start + _MAX_PIECE]
        is_last = start + len(piece) == len(text)
        if gap := not is_last and _LAST_WORD_GAP.match(piece):  # a cut between words changes no token
            piece = gap[0]
        tokens = vocabulary.tokenize(piece, continues=continues or start > 0, controls=controls)
        run = (len(piece), tokens) if is_last or gap else _settled(vocabulary, piece, tokens)
        start += run[0]
        yield run


def estimate_tokens(vocabulary: Vocabulary, text: str) -> int:
    """From samples all through it, since a file can begin in prose and go on in figures."""
    starts = range(0, len(text), max(len(text) // _SAMPLES, _SAMPLE_CHARACTERS))
    samples = [text[start : start + _SAMPLE_CHARACTERS] for start in starts]
    tokens = sum(len(vocabulary.tokenize(each, continues=True, controls=True)) for each in samples)
    return tokens * len(text) // max(sum(map(len, samples)), 1)


def _settled(vocabulary: Vocabulary, piece: str, tokens: list[int]) -> tuple[int, list[int]]:
    """The piece up to a place between two tokens, from which the tokenizer can start again unchanged."""
    for count in _LEFT_OVER:
        rest = vocabulary.spell(tokens[-count:]).decode(errors="replace")
        if (
            0 < len(rest) <= len(piece) // 2
            and piece.endswith(rest)
            and vocabulary.tokenize(rest, continues=True) == tokens[-count:]
        ):
            return len(piece) - len(rest), tokens[:-count]
    return len(piece), tokens
