"""Plain text for what a document says by the place or the font of its letters."""

import re

UNKNOWN_SYMBOL = "[symbol]"
HIDDEN_TEXT = "Its hidden text was left out."

_LEVEL = "0123456789+-−–=()"
_RAISED = str.maketrans(_LEVEL, "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻⁻⁼⁽⁾")
_LOWERED = str.maketrans(_LEVEL, "₀₁₂₃₄₅₆₇₈₉₊₋₋₋₌₍₎")
_SAME_WHEN_LEVEL = re.compile(r"st|nd|rd|th|er|re|ème|\[\w+\]|\W*")  # 1st, [3], ® and *
# Fonts that draw other signs in the places of Latin letters. Of the pictorial ones, only the usual marks.
_FONTS = {
    "symbol": (
        "".join(map(chr, [*range(0x21, 0x7F), *range(0xA0, 0xF0), *range(0xF1, 0xFF)])),
        "!∀#∃%&∋()*+,−./0123456789:;<=>?≅ΑΒΧΔΕΦΓΗΙϑΚΛΜΝΟΠΘΡΣΤΥςΩΞΨΖ[∴]⊥_‾αβχδεφγηιϕκλμνοπθρστυϖωξψζ{|}~"
        "€ϒ′≤⁄∞ƒ♣♦♥♠↔←↑→↓°±″≥×∝∂•÷≠≡≈…⏐⎯↵ℵℑℜ℘⊗⊕∅∩∪⊃⊇⊄⊂⊆∈∉∠∇®©™∏√⋅¬∧∨⇔⇐⇑⇒⇓◊⟨®©™∑⎛⎜⎝⎡⎢⎣⎧⎨⎩⎪⟩∫⌠⎮⌡⎞⎟⎠⎤⎥⎦⎫⎬⎭",
    ),
    "wingdings": (
        '"(*CDJKLlmnopqrsuvx\x9f¡§¨«Øßàáâçèéêïðñòûüýþ',
        "✂☎✉👍👎☺😐☹●○■☐☐☐☐◆◆❖☒•○▪☐★➢←→↑↓←→↑↓⇦⇨⇧⇩✗✓☒☑",
    ),
    "wingdings 2": ("*OPQRSTUV\x97\x98\x99¢£", "☐✗✓☒☑☒☒⊗⊗•●○■☐"),
    "wingdings 3": ("fghipqtu", "←→↑↓▲▼◀▶"),
    "webdings": ("3456=acgnr", "◀▶▲▼●✓☐■●✗"),
    "marlett": ("abr", "✓✓✗"),
}
_SIGNS = {font: dict(zip(*pair, strict=True)) for font, pair in _FONTS.items()}
_FONT_CODES = "\uf020-\uf0ff"  # where Windows puts the signs of any such font


def _shifted(text: str, forms: dict[int, int], mark: str) -> str:
    core = text.strip()
    if core and set(core) <= set(_LEVEL):
        return text.translate(forms)
    return text if _SAME_WHEN_LEVEL.fullmatch(core) else text.replace(core, f"{mark}({core})")


def raised(text: str) -> str:
    """10⁶, or x^(n+1) where Unicode has no raised forms."""
    return _shifted(text, _RAISED, "^")


def lowered(text: str) -> str:
    return _shifted(text, _LOWERED, "_")


def is_symbol_font(font: str) -> bool:
    return font.lower() in _SIGNS


def in_font(text: str, font: str) -> str:
    """The signs that the font draws for the text."""
    if not (signs := _SIGNS.get(font.lower())):
        return text

    def sign(found: re.Match[str]) -> str:
        code = chr(ord(found[0]) & 0xFF)
        return code if code == " " else signs.get(code, UNKNOWN_SYMBOL)

    return re.sub(f"[!-~\x80-\x9f¡-ÿ{_FONT_CODES}]", sign, text)


def in_fonts(text: str, font: str, symbol_font: str) -> str:
    """The second font draws only the codes that Windows sets aside for symbols."""
    pieces = re.split(f"([{_FONT_CODES}]+)", text)
    return "".join(in_font(piece, (at % 2 and symbol_font) or font) for at, piece in enumerate(pieces))


def symbol_field(code: str) -> str:
    """The sign for a field of Word's such as `SYMBOL 109 \\f "Symbol"`, if it is one."""
    found = re.match(r'\s*SYMBOL\s+([0-9]{2,5})\b(?:[^"]*\\f\s*"([^"]+)")?', code)
    return in_font(chr(int(found[1])), found[2] or "") if found and 32 < int(found[1]) < 0xD800 else ""


def name_unknown_symbols(text: str) -> str:
    """For the signs of a font that is not known."""
    return re.sub(f"[{_FONT_CODES}]", UNKNOWN_SYMBOL, text)


def styled(text: str, font: str = "", shift: float = 0) -> str:
    """`shift` is above zero for raised text, and below for lowered."""
    text = in_font(text, font)
    return raised(text) if shift > 0 else lowered(text) if shift < 0 else text


def struck(text: str) -> str:
    return f"~~{text}~~" if text.strip() else text


def check_box(is_ticked: bool) -> str:
    return "[x]" if is_ticked else "[ ]"
