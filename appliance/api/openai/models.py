"""GET /v1/models"""

import asyncio
import contextlib
from collections.abc import Iterator

from litestar import get
from litestar.params import FromPath
from msgspec import Struct

from appliance.api.http.routes import GUESTS, ApiRequest
from appliance.errors import ApplianceError
from appliance.models.config import Task
from appliance.models.entry import ModelEntry
from appliance.models.tiers import Preset
from appliance.service.models.model_service import ModelService

_PARAMETERS = [
    *Preset.__struct_fields__,
    *("max_completion_tokens", "stop", "seed", "n", "logprobs", "top_logprobs", "logit_bias", "ignore_eos"),
    *("stream", "stream_options", "task_profile", "chat_template_kwargs", "reasoning_effort"),
    *("reasoning", "reasoning_budget_tokens"),
    *("tools", "tool_choice", "parallel_tool_calls", "response_format", "grammar", "json_schema"),
]
# What goes in, and what comes out.
_MEDIA: dict[Task, tuple[str, str]] = {
    "chat": ("text", "text"),
    "embedding": ("text", "embedding"),
    "rerank": ("text", "score"),
    "transcription": ("audio", "text"),
    "speech": ("text", "audio"),
    "detection": ("image video", "text"),
    "segmentation": ("image video", "image"),
    "image": ("text", "image"),
    "edit": ("text image", "image"),
    "video": ("text", "video"),
    "animate": ("text image", "video"),
    "sound_to_video": ("text audio image", "video"),
    "video_to_video": ("text video", "video"),
    "music": ("text", "audio"),
    "video_to_audio": ("text video", "audio"),
}


class Modalities(Struct):
    input_modalities: list[str]
    output_modalities: list[str]


class ModelMeta(Struct):
    n_ctx: int | None
    n_ctx_train: int | None
    n_vocab: int
    n_embd: int | None
    size: int


class ModelCard(Struct, kw_only=True):
    id: str
    object: str = "model"
    created: int
    owned_by: str
    name: str
    description: str
    aliases: list[str]
    tasks: list[Task]
    input_modalities: list[str]
    output_modalities: list[str]
    context_length: int | None
    quantization: str | None
    supported_parameters: list[str]
    # The same facts where llama-server's and vLLM's clients look for them.
    architecture: Modalities
    meta: ModelMeta | None
    max_model_len: int | None


class ModelList(Struct, kw_only=True):
    object: str = "list"
    data: list[ModelCard]


def model_card(models: ModelService, entry: ModelEntry) -> ModelCard:
    entry.require_usable()
    config, tasks = entry.config, entry.tasks
    header = entry.header() if config.backend == "llama" else None
    inputs = [medium for task in tasks for medium in _MEDIA[task][0].split()]
    if "chat" in tasks:
        inputs += ["image", "video"] * ("image" in entry.senses)
        inputs += ["audio"] * bool("audio" in entry.senses or models.latest.able("transcription"))
    media = Modalities([*dict.fromkeys(inputs)], [*dict.fromkeys(_MEDIA[task][1] for task in tasks)])
    context, meta = models.context_of(entry), None
    if header:
        tokens = header.metadata.get("tokenizer.ggml.tokens", ())
        width = header.hyperparameter("embedding_length")
        meta = ModelMeta(context, header.trained_context, len(tokens), width, entry.size)
    return ModelCard(
        id=entry.id,
        created=int(entry.path.stat().st_mtime) if entry.files and entry.path.exists() else 0,
        owned_by=config.owned_by,
        name=config.name or str(header.metadata.get("general.name", entry.id) if header else entry.id),
        description=entry.description,
        aliases=config.aliases,
        tasks=tasks,
        input_modalities=media.input_modalities,
        output_modalities=media.output_modalities,
        context_length=context,
        quantization=header.quantization if header else None,
        supported_parameters=_PARAMETERS if "chat" in tasks else [],
        architecture=media,
        meta=meta,
        max_model_len=context,
    )


async def visible_cards(request: ApiRequest) -> list[tuple[ModelEntry, ModelCard]]:
    models = request.services.models
    catalogue = await models.catalogue(rescan=True)

    def readable() -> Iterator[tuple[ModelEntry, ModelCard]]:
        for entry in catalogue.entries():
            with contextlib.suppress(ApplianceError):  # asking for that model says what is wrong with it
                if entry.installed and request.user.may_use(entry.id):
                    yield entry, model_card(models, entry)

    return await asyncio.to_thread(list, readable())


@get("/v1/models", opt={GUESTS: True})
async def list_models(request: ApiRequest) -> ModelList:
    """The installed models that this key may use, the default first."""
    return ModelList(data=[card for _, card in await visible_cards(request)])


@get("/v1/models/{model_id:path}", opt={GUESTS: True})
async def get_model(request: ApiRequest, model_id: FromPath[str]) -> ModelCard:
    """One model, by its id or an alias."""
    models = request.services.models
    entry = await models.installed(model_id.removeprefix("/"))
    request.user.require_model(entry.id)
    return await asyncio.to_thread(model_card, models, entry)
