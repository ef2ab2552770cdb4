"""GET /v1/model/info, by which LiteLLM's clients keep other kinds of model out of a picker."""

from typing import Any

from litestar import get

from appliance.api.http.routes import ApiRequest
from appliance.api.openai.models import visible_cards

# The tasks that LiteLLM has another word for.
_MODES = {
    "transcription": "audio_transcription",
    "speech": "audio_speech",
    "image": "image_generation",
    "edit": "image_edit",
    "video": "video_generation",
}


@get("/v1/model/info")
async def model_modes(request: ApiRequest) -> dict[str, Any]:
    """Each installed model that this key may use, once for each of its tasks."""
    return {
        "data": [
            {"model_name": card.id, "model_info": {"id": card.id, "mode": _MODES.get(task, task)}}
            for _, card in await visible_cards(request)
            for task in card.tasks
        ]
    }
