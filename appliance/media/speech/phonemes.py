"""Text as the phonemes that Kokoro was trained on."""

import functools
import re
import unicodedata
from typing import Any

_ESPEAK_VOICES = {"en-GB": "en"}  # the others go by their language
# Kokoro has one symbol for each of these pairs.
_PAIRS = {"aɪ": "I", "aʊ": "W", "eɪ": "A", "oʊ": "O", "əʊ": "Q", "ɔɪ": "Y", "dʒ": "ʤ", "tʃ": "ʧ"}
_ENGLISH = _PAIRS | {
    "ɚ": "əɹ",
    "ɚɹ": "əɹ",
    "r": "ɹ",
    "x": "k",
    "ç": "k",
    "ɬ": "l",
    "ʲ": "",
    "ʔn\u0329": "tᵊn",
    "n\u0329": "ᵊn",
}
_SYMBOLS = {
    "en-US": _ENGLISH | {"ɜːɹ": "ɜɹ", "ɜː": "ɜɹ", "ɪə": "iə", "o": "ɔ", "ː": "", "ɾ": "T", "ʔ": "t"},
    "en-GB": _ENGLISH | {"eə": "ɛː", "iə": "ɪə"},
    "it": _PAIRS | {"ts": "ʦ", "dz": "ʣ", "ss": "S"},
}


@functools.cache
def _espeak() -> Any:
    from piper.phonemize_espeak import EspeakPhonemizer

    return EspeakPhonemizer()


def kokoro_phonemes(text: str, language: str) -> str:
    sentences = _espeak().phonemize(_ESPEAK_VOICES.get(language, language.lower()), text)
    ipa = unicodedata.normalize("NFD", " ".join(map("".join, sentences))).replace("c\u0327", "ç")
    if language.startswith("en"):  # Kokoro swallows an "I" that has no stress
        ipa = re.sub(r"(?<!\S)aɪ(?![^\sˈ]*ˈ)", "ˌaɪ", ipa)
    symbols = _SYMBOLS.get(language, _PAIRS)
    return re.sub("|".join(sorted(symbols, key=len, reverse=True)), lambda found: symbols[found[0]], ipa)
