"""The words that call for a built-in tool, in a chat that has not asked for them all.

A false alarm costs only that tool's tokens.
"""

import re

from appliance.chat.conversation import MARKER

_DAY = (
    "today|tonight|tomorrow|yesterday|date|weekday|o'clock|time ?zones?|what (time|day|year|month)|the time"
    "|heute|morgen|gestern|datum|uhrzeit|wie spät|wochentag|aujourd.hui|demain|quelle heure|quel jour"
    "|hoy|mañana|ayer|fecha|qué (hora|día)|oggi|domani|che (ora|ore|giorno)|hoje|amanhã|que (horas|dia)"
    "|vandaag|hoe laat|dzisiaj|jutro|сегодня|завтра|который час"
)
_SPANS = (
    r"days|weeks|months|years|how old|how long (until|till|since|ago)|day of the week|tagen?|wochen|monaten?"
    r"|jours|semaines|días|semanas|giorni|dias|дней"
)
_SUMS = (
    r"calculate|compute|percent\w*|square root|divided|multipl\w+|average|sum of|\w*rechne\w*|prozent|wurzel"
    r"|calcul\w+|calcola\w*|pour ?cent\w*|por ?ci?ento|процент\w*|посчитай|вычисли"
)
_UNITS = (
    r"convert\w*|convierte|umrechnen|[ck]?m|mm|kg|lbs?|oz|ml|mph|kph|psi|[kmgt]i?b|kwh|miles?|inch(es)?|feet"
    r"|foot|yards?|acres?|pounds?|ounces?|gallons?|pints?|cups?|\w+spoons?|knots|\w*met(er|re)s?|\w*grams?"
    r"|lit(er|re)s?|celsius|fahrenheit|kelvin|meilen|zoll|millas|pulgadas|libras|pouces"
)
_PICTURE = "image|picture|photo|logo|poster|illustration|portrait|wallpaper|icon"
_CUES = {
    "current_time": rf"\b({_DAY})\b|今天|明天|几点|今日|何時|오늘",
    "calculate_date": rf"\b({_SPANS})\b|\d{{4}}-\d\d-\d\d|多少天|何日",
    "calculate": rf"\b({_SUMS})\b|\d\)? ?[-+*/^x\xd7÷] ?\(?\d|\d ?%|\d (plus|minus|times|mal|fois|por) \d"
    r"|\bhow (much|many)\b.{0,200}\d|\d.{0,200}\bhow (much|many)\b|计算|計算",
    "convert_units": rf"(\d ?|\bhow many )({_UNITS})\b|\b(convert\w*|convierte|umrechnen)\b.{{0,40}}\d|\d ?°",
    "speak": r"\b(aloud|out loud|speak|pronounce|voice ?over|narrate|text.to.speech|vorlesen|voz alta)\b",
    "enhance_prompt": r"\b(enhance|improve|expand|better|rewrite)\b.{0,40}\bprompt\b",
    "compose_script": r"\b(screenplay|storyboard|(video|film|movie|trailer|ad) script)\b",
    "compose_lyrics": r"\blyrics\b",
    "compose_instrumental": r"\binstrumental\b",
    "generate_image": rf"\b(draw|paint|sketch)\b|\b({_PICTURE})s? (of|for|with)\b",
    "edit_image": rf"\b(edit|change|remove|replace|add)\b.{{0,60}}\b({_PICTURE})\b",
    "generate_video": r"\b(video|clip|film) (of|about|with)\b",
    "animate_photo": r"\banimate\b",
    "generate_music": r"\b(song|music|melody|jingle|soundtrack)\b",
    "extract_metadata": r"\b(metadata|exif|resolution|file size|codec)\b",
    "add_subtitles": r"\b(subtitles?|captions)\b",
}
_PATTERNS = {name: re.compile(cue, re.IGNORECASE) for name, cue in _CUES.items()}


def called_for(text: str) -> list[str]:
    """By the ends of a message, since the middle of a long one is what was pasted."""
    ends = MARKER.sub(" ", text if len(text) <= 600 else f"{text[:300]}\n{text[-300:]}")
    return [name for name, pattern in _PATTERNS.items() if pattern.search(ends)]
