"""The prompt that has a code model fill a gap. Code stays text, even where it spells a control token."""

from appliance.chat.conversation import Infill
from appliance.chat.prompting.prompt import Prompt
from appliance.chat.prompting.tokenizing import token_runs
from appliance.engine.llama.model import Vocabulary
from appliance.errors import InvalidRequest

_MAX_TOKEN = 64  # in characters, near enough: it only bounds the work


def infill_prompt(vocabulary: Vocabulary, gap: Infill, context: int, max_tokens: int | None) -> Prompt:
    """Editors send all that they have, so what is furthest from the gap gives way to the reply."""
    if min(vocabulary.infill) < 0:
        raise InvalidRequest("This model has no tokens for filling in a gap.", param="model")
    reach = _MAX_TOKEN * context

    def plain(text: str) -> list[int]:
        return [token for _, run in token_runs(vocabulary, text) for token in run]

    def heading(mark: int, name: str) -> list[int]:
        return [mark, *plain(f"{name}\n")] if mark >= 0 else []

    others = heading(vocabulary.repository_mark, "project")
    for name, text in gap.files:
        others += (heading(vocabulary.file_mark, name) or plain("\n\n")) + plain(text[-reach:])
    others = others + heading(vocabulary.file_mark, "current") if gap.files else []
    prefix, suffix = plain(gap.content[-reach:]), plain(gap.suffix[:reach])
    whole = len(others) + len(prefix) + len(suffix)

    start = [vocabulary.bos] * vocabulary.adds_bos
    room = context - len(start) - len(vocabulary.infill) - min(max(max_tokens or context, 1), context // 4)
    del suffix[max(room // 4, room - len(prefix)) :]
    del prefix[: max(len(prefix) + len(suffix) - room, 0)]
    del others[: max(len(others) + len(prefix) + len(suffix) - room, 0)]
    before, between, after = vocabulary.infill
    tokens = [*start, *others, before, *prefix, between, *suffix, after]
    return Prompt("", tokens, truncated=len(others) + len(prefix) + len(suffix) < whole)
