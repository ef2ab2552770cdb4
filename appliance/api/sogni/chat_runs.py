"""/v1/chat/runs"""

import asyncio
import secrets
from typing import Annotated, Any, Literal

import msgspec
from litestar import get, post
from litestar.params import FromPath
from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct, field

from appliance.api.body import read_body
from appliance.api.gate import STORAGE, UPLOADS, ApiRequest
from appliance.api.openai.chat_request import TokenType
from appliance.api.orders import References, media_session, media_state, upload_all
from appliance.api.services import services_of
from appliance.api.sogni.common import event_list, event_stream, host_of, once, own_run, shown, success
from appliance.api.sogni.host import chat_of
from appliance.api.translation import invalid
from appliance.runs.chat_state import ChatState, snapshot, wire_event
from appliance.runs.redaction import redact
from appliance.runs.store import Json, Run

_ONE = "/v1/chat/runs/{run_id:str}"
Links = Annotated[list[str], Meta(max_length=64)]


class MediaContext(Struct, kw_only=True):
    images: Links = field(default_factory=list)
    videos: Links = field(default_factory=list)
    audio: Links = field(default_factory=list)
    uploaded_images: Links = field(default_factory=list)
    uploaded_videos: Links = field(default_factory=list)
    uploaded_audio: Links = field(default_factory=list)


class RuntimeConfig(Struct):
    require_job_confirmation: bool = False


class ChatRunRequest(Struct, kw_only=True, omit_defaults=True):
    messages: list[dict[str, Any]]
    model: str | None = None
    tools: list[dict[str, Any]] | None = None
    tool_choice: str | dict[str, Any] | None = None
    sogni_tools: bool | str | None = None
    sampling: dict[str, Any] | None = None
    media_references: References = field(default_factory=list)
    media_context: MediaContext | None = None
    max_estimated_capacity_units: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    confirm_cost: bool = True
    session_id: str | None = None
    client_message_id: str | None = None
    token_type: TokenType | None = None
    runtime_config: RuntimeConfig | None = None


class CancelRequest(Struct):
    reason: Annotated[str, Meta(max_length=1000)] = "Cancelled."


class CostDecision(Struct):
    tool_call_id: str
    decision: Literal["confirm", "cancel"]
    accepted_cost_preview: dict[str, Any] | None = None
    overrides: dict[str, Any] = field(default_factory=dict)


@post("/v1/chat/runs", opt={UPLOADS: True, "body": ChatRunRequest})
async def create_chat_run(request: ApiRequest) -> Json:
    """Start a chat turn that goes on without its client. It is on the disk when this answers."""
    host_of(request)
    services = services_of(request.scope)
    caller = request.user
    body = await read_body(request, ChatRunRequest)
    key = await once(request, body)
    runner = services.runner
    if earlier := await runner.call(runner.store.earlier, caller.account, "chat", key):
        return success(run=await shown(request, earlier, snapshot), idempotent=True)
    kept = msgspec.to_builtins(msgspec.structs.replace(body, media_references=[], media_context=None))
    kept.pop("media_references", None)
    _, conversation = await asyncio.to_thread(chat_of, kept)
    if conversation.attachments:
        raise invalid(conversation.attachments[0].place, "A run takes its media in media_references.")
    await services.models.for_request(body.model, caller)
    services.usage.require(caller.key, "tokens", 1)
    session = media_session(services, caller, media_state(request))
    context = body.media_context or MediaContext()
    await upload_all(session, body.media_references)
    for kind, name in (("image", "images"), ("video", "videos"), ("audio", "audio")):
        for url in getattr(context, f"uploaded_{name}"):
            await session.upload(url, "media_context", kind)
        for url in getattr(context, name):
            session.add(await session.take(url, "media_context", kind))
    cap = body.max_estimated_capacity_units
    asks_first = not body.confirm_cost or bool(
        body.runtime_config and body.runtime_config.require_job_confirmation
    )
    state = ChatState(
        request=kept, media=session.state, most_units=None if cap is None else int(cap), asks_first=asks_first
    )
    asked = next((m.text for m in reversed(conversation.messages) if m.role == "user"), "")
    title = " ".join(redact(asked[:1000]).split())[:80]
    run = Run(f"run_{secrets.token_hex(12)}", "chat", caller.account, caller.key.id, "queued", title)
    run, repeated = await runner.create(run, state, [("run_created", {"runId": run.id})], key)
    return success(run=await shown(request, run, snapshot), idempotent=repeated)


@get(_ONE, opt={STORAGE: True})
async def get_chat_run(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """One run, as it is now."""
    return success(run=await shown(request, await own_run(request, "chat", run_id), snapshot))


@get(f"{_ONE}/events", opt={STORAGE: True, "query": ["after"]})
async def list_run_events(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """Its events so far."""
    return await event_list(request, await own_run(request, "chat", run_id), wire_event)


@get(f"{_ONE}/events/stream", opt={STORAGE: True, "query": ["after"], "reply": None, "streams": True})
async def stream_run_events(request: ApiRequest, run_id: FromPath[str]) -> ASGIResponse:
    """Its events after `after` or Last-Event-ID, until it ends or waits."""
    return event_stream(request, await own_run(request, "chat", run_id), wire_event)


@post(f"{_ONE}/cancel", status_code=200, opt={STORAGE: True, "body": CancelRequest})
async def cancel_chat_run(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """Stop it, and the tool that is running."""
    body = await read_body(request, CancelRequest)
    run, _ = await services_of(request.scope).runner.cancel(run_id, request.user.account, "chat", body.reason)
    return success(run=await shown(request, run, snapshot))


@post(f"{_ONE}/confirm-cost", status_code=200, opt={"body": CostDecision})
async def confirm_cost(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """Let the calls that a run is waiting on go ahead, or decline them."""
    body = await read_body(request, CostDecision)
    run = await own_run(request, "chat", run_id)
    if body.decision == "confirm" and body.accepted_cost_preview is None:
        raise invalid("acceptedCostPreview", "Send back the preview that the run is waiting on.")
    accepted = body.accepted_cost_preview if body.decision == "confirm" else None
    run = await host_of(request).chats.decide(run.id, run.owner, body.tool_call_id, accepted, body.overrides)
    return success(run=await shown(request, run, snapshot))


ROUTES = [create_chat_run, get_chat_run, list_run_events, stream_run_events, cancel_chat_run, confirm_cost]
