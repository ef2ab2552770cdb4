"""Stops a model from going round in circles on a failure that only the user can put right."""

from appliance.chat.conversation import ToolCall
from appliance.tools.dispatch import Result

_QUESTIONS = {
    "ASSET_NOT_FOUND": "Which file should I use? You may need to attach it.",
    "USER_INPUT_INCOMPLETE": "Can you tell me that?",
    "MODEL_UNAVAILABLE": "Shall I try again once that is done?",
    "COST_LIMIT_EXCEEDED": "Shall I make something smaller?",
    "GPU_WORKER_FAILED": "Shall I try again, or make something smaller?",
}


class Repairs:
    def __init__(self) -> None:
        self._failures: dict[str, Result] = {}

    def before(self, call: ToolCall) -> str | None:
        """The question that ends the turn instead, if this very call has just failed."""
        earlier = self._failures.get(call.name)
        return _question(earlier) if earlier and earlier.call.arguments == call.arguments else None

    def after(self, result: Result) -> str | None:
        """The same, if its tool has now failed twice in one way."""
        earlier, kind = self._failures.pop(result.call.name, None), result.record.get("error_type")
        if kind not in _QUESTIONS:
            return None
        self._failures[result.call.name] = result
        return _question(result) if earlier and earlier.record["error_type"] == kind else None


def _question(result: Result) -> str:
    return f"{result.record['message']} {_QUESTIONS[result.record['error_type']]}"
