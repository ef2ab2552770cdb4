"""The numbers of a list's items, as letters and Roman numerals."""

_ROMAN = {"M": 1000, "CM": 900, "D": 500, "CD": 400, "C": 100, "XC": 90, "L": 50, "XL": 40}
_ROMAN |= {"X": 10, "IX": 9, "V": 5, "IV": 4, "I": 1}
_MAX_SPELLED = 3999


def item_number(number: int, kind: str) -> str:
    """`kind` is how the list would write its first number: a, A, i, I or 1."""
    if kind not in ("a", "A", "i", "I") or not 0 < number <= _MAX_SPELLED:
        return str(number)
    if kind in "aA":
        rounds, letter = divmod(number - 1, 26)
        return chr(ord(kind) + letter) * (rounds + 1)
    text = ""
    for letters, value in _ROMAN.items():
        count, number = divmod(number, value)
        text += letters * count
    return text if kind == "I" else text.lower()
