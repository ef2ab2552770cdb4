"""POST /v1/predictions"""

import secrets

import msgspec
from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.routes import ApiRequest, Json, action
from appliance.api.media.jobs import job
from appliance.errors import invalid
from appliance.media.perception.request import PredictionInput
from appliance.tools.tool_context import ToolContext


class PredictionRequest(msgspec.Struct):
    model: str
    input: PredictionInput
    stream: bool = False


@action("/v1/predictions", uploads=True, body=PredictionRequest, reply=Json, streams=True)
async def create_prediction(request: ApiRequest) -> ASGIResponse:
    """Detect or segment objects in an image or a video."""
    models = request.services.models
    body = await read_body(request, PredictionRequest)
    if bool(body.input.image) == bool(body.input.video):
        raise invalid("input", "Send either an image or a video.")
    kind = "video" if body.input.video else "image"
    tasks = await models.look_up(lambda c: c.find(body.model).tasks if c.knows(body.model) else [])
    segments = "segmentation" in tasks or (not tasks and body.model.lower().startswith("sam"))
    entry = await models.for_request(body.model, request.user, "segmentation" if segments else "detection")

    async def work(context: ToolContext) -> Json:
        from appliance.media.perception.predict import predict

        media = context.media
        asked = msgspec.structs.replace(body.input, image=None, video=None)
        source = await media.take(body.input.video or body.input.image or "", f"input.{kind}", kind)
        with media.jobs.assets.scratch() as folder:
            output, path = await media.jobs.work(
                predict, entry, asked, source.path, kind == "video", folder, progress=context.progress
            )
            if path:
                output["url"] = media.state.url(await media.jobs.keep(media.owner, path))
        return {
            "id": f"pred_{secrets.token_hex(12)}",
            "model": entry.id,
            "status": "succeeded",
            "output": output,
        }

    return job(request, entry, 0, work, "prediction", stream=body.stream)
