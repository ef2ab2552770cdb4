"""Ranks a few hundred texts by the words that they share with a query, with SQLite's FTS5."""

import sqlite3
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterable, Sequence

import regex

MAX_WORDS = 128  # of a query
MAX_PIECES = 512
_TITLE_WEIGHT = 3
_PIECES_WEIGHT = 0.25  # a word has about four
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
# Words have English stems. Pieces of three letters find inflections and compounds in any language.
_TOKENIZERS = {"words": "porter unicode61 remove_diacritics 2", "pieces": "trigram"}


# Tools' descriptions seldom have these, so they would pass for telling words.
_CHATTER = regex.compile(
    "i|me|my|we|us|our|you|your|he|she|they|them|it|its|am|is|are|was|were|be|been|do|does|did|have|has|had"
    "|can|could|would|should|will|please|thanks|thank|ok|okay|yes|no|not|just|but|so|that|this|these|those"
    "|what|which|who|how|why|the|a|an|and|or|of|to|in|on|at|for|with|about|more|some|any|also|again|want"
    "|wanted|need|needed|like|know|tell|sure|say|explain|understand|detail|continue"
)


def _words(text: str) -> list[str]:
    """Names are taken apart. Where a script has no spaces, each pair of letters is a word."""
    text = regex.sub(r"(?<=\p{Ll})(?=\p{Lu})", " ", text).lower()
    text = regex.sub(f"{_UNSPACED}+", lambda run: f" {' '.join(_pieces(run[0], 2) or [run[0]])} ", text)
    return regex.findall(r"[\p{L}\p{M}\p{N}]+", text)


def _pieces(word: str, size: int) -> list[str]:
    return [word[at : at + size] for at in range(len(word) - size + 1)]


def _distinct(terms: Iterable[str], most: int) -> list[str]:
    """A long message has its request at one end or the other."""
    found = [*dict.fromkeys(terms)]
    return found if len(found) <= most else found[: most // 2] + found[-most // 2 :]


class WordIndex:
    def __init__(self, texts: Sequence[tuple[str, str]]) -> None:
        """Each text is a title and a body."""
        self._database = database = sqlite3.connect(":memory:", check_same_thread=False)
        weakref.finalize(self, database.close)
        self._lock = threading.Lock()
        rows = [(at, *(" ".join(_words(part)) for part in text)) for at, text in enumerate(texts)]
        for table, tokenizer in _TOKENIZERS.items():
            database.execute(f"CREATE VIRTUAL TABLE {table} USING fts5(title, body, tokenize='{tokenizer}')")
            database.executemany(f"INSERT INTO {table} (rowid, title, body) VALUES (?, ?, ?)", rows)

    def search(self, query: str) -> list[tuple[int, float]]:
        """The places of the texts that match, and their BM25 scores. The best is first."""
        ends = query if len(query) <= 4000 else f"{query[:2000]} {query[-2000:]}"
        words = _distinct((word for word in _words(ends) if not _CHATTER.fullmatch(word)), MAX_WORDS)
        pieces = _distinct((piece for word in words if word[3:] for piece in _pieces(word, 3)), MAX_PIECES)
        scores = defaultdict[int, float](float)
        for table, terms, weight in (("words", words, 1), ("pieces", pieces, _PIECES_WEIGHT)):
            ranking = f"SELECT rowid, -bm25({table}, {_TITLE_WEIGHT}, 1) FROM {table}(?)"
            with self._lock:
                wanted = " OR ".join(f'"{term}"' for term in terms) or '""'
                for at, score in self._database.execute(ranking, (wanted,)):
                    scores[at] += weight * score
        return sorted(scores.items(), key=lambda pair: (-pair[1], pair[0]))
