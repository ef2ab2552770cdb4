"""Unicode's bidirectional algorithm: which letters run right to left, and in what order runs are shown."""

import itertools
import unicodedata
from typing import Any, TypeVar

from bidi import algorithm

T = TypeVar("T")

# The library predates isolates, and embeddings differ from them only in rare cases.
_AS_EMBEDDING = {"LRI": "LRE", "RLI": "RLE", "FSI": "LRE", "PDI": "PDF", "": "ON"}
_STRONG = {"L": "L", "R": "R", "EN": "R", "AN": "R"}
_BRACKETS = dict(zip("([{\uff08\u300c\u3010", ")]}\uff09\u300d\u3011", strict=True))


def base_level(paragraph: str) -> int:
    return int(algorithm.get_base_level(paragraph))


def levels(line: str, base: int) -> list[int]:
    """For each character; an odd one runs right to left."""
    kinds = [unicodedata.bidirectional(letter) for letter in line]
    if not base and not {"R", "AL", "AN", "RLE", "RLO", "RLI"} & set(kinds):
        return [0] * len(line)
    characters: list[dict[str, Any]] = []
    for index, (letter, kind) in enumerate(zip(line, kinds, strict=True)):
        kind = "RLE" if kind == "FSI" and base_level(line[index:]) else _AS_EMBEDDING.get(kind, kind)
        characters.append({"ch": letter, "level": base, "type": kind, "orig": kind})
    storage = algorithm.get_empty_storage() | {"base_level": base, "chars": [*characters]}
    algorithm.explicit_embed_and_overrides(storage, False)
    algorithm.resolve_weak_types(storage, False)
    for run in storage["runs"]:
        _pair_brackets(storage["chars"][run["start"] : run["start"] + run["length"]], run["sor"])
    algorithm.resolve_neutral_types(storage, False)
    algorithm.resolve_implicit_levels(storage, False)
    kept = set(map(id, storage["chars"]))  # it drops joiners, which shaping needs
    found = (each["level"] if id(each) in kept else None for each in characters)
    return [*itertools.accumulate(found, lambda last, own: last if own is None else own, initial=base)][1:]


def _pair_brackets(run: list[dict[str, Any]], before: str) -> None:
    """Rule N0, which the library lacks: both of a pair go the same way."""
    opened: list[int] = []
    pairs = []
    for index, each in enumerate(run):
        if each["ch"] in _BRACKETS:
            opened.append(index)
        elif matching := [start for start in opened if _BRACKETS[run[start]["ch"]] == each["ch"]]:
            pairs.append((matching[-1], index))
            del opened[opened.index(matching[-1]) :]
    for start, end in sorted(pairs):
        own = "R" if run[start]["level"] % 2 else "L"
        if inside := {_STRONG[each["type"]] for each in run[start:end] if each["type"] in _STRONG}:
            earlier = (_STRONG[each["type"]] for each in run[:start][::-1] if each["type"] in _STRONG)
            run[start]["type"] = run[end]["type"] = own if own in inside else next(earlier, before)


def left_to_right(runs: list[tuple[int, T]]) -> list[T]:
    """Runs with their levels, in the order that they stand on the screen."""
    for level in range(max((own for own, _ in runs), default=0), 0, -1):
        groups = itertools.groupby(runs, lambda run, least=level: run[0] >= least)  # type: ignore[misc]
        runs = [run for turned, group in groups for run in ([*group][::-1] if turned else group)]
    return [run for _, run in runs]
