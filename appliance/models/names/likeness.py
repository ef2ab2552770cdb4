"""Which of our models a name from elsewhere is most like."""

import functools
import re
from collections.abc import Iterable


@functools.lru_cache(maxsize=1024)
def _words(name: str) -> list[str]:
    """FLUX.1-dev, flux-1-dev and flux1_dev all give flux, flux1 and dev. A size such as 14b stays whole."""
    joined = re.sub(r"^([a-z]+)[-_. ]?v?(\d[\d.]*)(?![\d.]*b\b)", r"\1 \1\2 ", name.lower())
    return re.findall(r"[a-z0-9]+(?:\.\d+b?)*", joined)


def likeness(name: str, known_as: Iterable[str]) -> int:
    """How many words they share, or 0 unless they are of one family, which the first word names."""
    wanted = _words(name)
    kin = (words for words in map(_words, known_as) if words[:1] == wanted[:1])
    return len({word for words in kin for word in words} & {*wanted})
