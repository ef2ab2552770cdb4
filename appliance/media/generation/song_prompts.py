"""Words a song for YuE2 or MiniMax Music 3.

Their files hold templates, but MiniMax's calls functions that only llama.cpp's own Jinja has.
"""

import re
from typing import Literal

from appliance.media.generation.backend import MediaParams, time_signature

Planning = Literal["full", "melody", "off"]
# YuE2 was trained on exactly these.
_INSTRUCTIONS = {
    "full": "Generate a chord-annotated ABC transcription, then generate",
    "melody": "Generate a melody-only ABC transcription without chord symbols, then generate",
    "off": "Generate",
}


def _plain(text: str) -> str:
    """The engine reads control tokens anywhere in the prompt, and all are written <so>."""
    return re.sub(r"<(?=\S)", "< ", "\n".join(text.replace("\0", " ").splitlines())).strip()


def _style(params: MediaParams) -> str:
    signature = params.timesig and f"{time_signature(params.timesig)} time"
    stated = params.prompt, params.bpm and f"{params.bpm} bpm", params.keyscale, signature
    return " ".join(_plain(", ".join(part for part in stated if isinstance(part, str) and part)).split())


def yue2_prompt(params: MediaParams, planning: Planning) -> str:
    instruction = f"{_INSTRUCTIONS[planning]} music with codec tokens from the given conditions."
    request = f"[Tags]\n{_style(params)}\n[Lyrics]\n{_plain(params.lyrics) or '[Instrumental]'}"
    opening = "<abc></abc><|music_start|>" if planning == "off" else "<abc>"
    return f"<|endoftext|>{instruction}\n{request}\n{opening}"


def minimax_prompt(params: MediaParams) -> str:
    """It wants each tag of the lyrics in lower case, on a line of its own."""
    pieces = re.split(r"\s*(\[[^\]\n]+\])\s*", _plain(params.lyrics) or "[instrumental]")
    lyrics = "\n".join(piece.lower() if index % 2 else piece for index, piece in enumerate(pieces) if piece)
    return (
        f"<|im_start|><|caption_start|>{_style(params)}<|caption_end|>"
        f"<|lyrics_start|>[start]\n{lyrics}<|lyrics_end|><|im_end|><|audio_start|>"
    )
