"""Finds the tags around a template's thinking, for a family that we do not know by name."""

import os
import re
from dataclasses import dataclass
from typing import Any

from appliance.chat.templates.probe import TEXT, THOUGHT, render
from appliance.chat.templates.template import ChatTemplate

_QUESTION = "PROBE-QUESTION"
_FIELDS = ("reasoning_content", "reasoning", "thinking", "thought")
_TAG = r"<[^<>\s]+>|\[[^\[\]\s]+\]"


@dataclass(frozen=True)
class ThinkingTags:
    think_open: str
    think_close: str
    text_open: str = ""
    text_close: str = ""

    @property
    def parts(self) -> tuple[str, ...]:
        """The control tokens among them, where each is made of several."""
        whole = (self.think_open, self.think_close, self.text_open, self.text_close)
        return tuple(dict.fromkeys(re.findall(r"<\|[^<>\s]+\|>", " ".join(whole))))


def find_thinking_tags(template: ChatTemplate) -> ThinkingTags | None:
    return _from_rendering(template) or _from_source(template.source)


def _after_question(template: ChatTemplate, reply: dict[str, Any] | None, thinking: bool = True) -> str:
    messages = [{"role": "user", "content": _QUESTION}, *([{"role": "assistant", **reply}] if reply else [])]
    variables = {"add_generation_prompt": not reply, "enable_thinking": thinking, "thinking": thinking}
    return render(template, messages, **variables).rpartition(_QUESTION)[2]


def _from_rendering(template: ChatTemplate) -> ThinkingTags | None:
    turn = _after_question(template, {"content": TEXT} | dict.fromkeys(_FIELDS, THOUGHT))
    found = re.fullmatch(f"(?s)(.*?){THOUGHT}(.*?){TEXT}(.*)", turn)
    if not found or not found[2].strip() or THOUGHT in found[2]:
        return None
    head, closing, ending = found[1].rstrip(), found[2].strip(), found[3].strip()
    prompt, direct = (_after_question(template, None, thinking).rstrip() for thinking in (True, False))
    opening = head.removeprefix(prompt).strip() if head.startswith(prompt) else ""
    if not opening:  # the prompt opens it: take as many of its last tags as tell that from not thinking
        endings = [head[tag.start() :] for tag in reversed(list(re.finditer(_TAG, head)))]
        differing = (end for end in endings if direct == prompt or not direct.endswith(end))
        opening = next(differing, "")
    plain = _after_question(template, {"content": TEXT}).partition(TEXT)[0]
    text_open = plain[len(os.path.commonprefix([plain, direct])) :].strip()  # noqa: RUF071
    if not plain.startswith(direct) or not closing.endswith(text_open):
        text_open = ""
    return ThinkingTags(opening, closing, text_open, ending) if opening else None


def _from_source(source: str) -> ThinkingTags | None:
    """Many templates only cut the thinking out of earlier turns, and so name its closing tag."""
    if "</think>" in source:
        return ThinkingTags("<think>", "</think>")
    found = re.search(r"(?i)([<\[◁])/([\w:|]*(?:think|thinking|thought|reasoning))([>\]▷])", source)
    return ThinkingTags("".join(found.groups()), found[0]) if found else None
