"""/v1/chat/runs"""

import asyncio
import secrets
from typing import Annotated, Any, Literal

import msgspec
from litestar import get, post
from litestar.params import FromPath
from msgspec import Meta, Struct, field

from appliance.access.callers import Caller
from appliance.api.http.body import decode_body, read_body
from appliance.api.http.foreign_fields import PromptBody
from appliance.api.http.routes import STORAGE, UPLOADS, ApiRequest, action
from appliance.api.openai.chat_request import ChatRequest, TokenType
from appliance.api.sogni.common import event_routes, once, own_run, runs_of, shown, success
from appliance.errors import invalid
from appliance.media.assets import linked_name
from appliance.runs.chats.state import ChatState, snapshot, wire_event
from appliance.runs.redaction import redact
from appliance.runs.run_store import Json, Run
from appliance.service.replying.reply_request import References, ReplyRequest
from appliance.service.replying.tool_contexts import upload_all
from appliance.tools.leave import Approval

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


class ChatRunRequest(PromptBody, kw_only=True, omit_defaults=True):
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
    always: bool = False
    reason: Annotated[str, Meta(max_length=1000)] = ""


def read_chat(caller: Caller, request: Json) -> ReplyRequest:
    """A chat run's body, read as the chat completion that it holds."""
    sampling = dict(request.get("sampling") or {})
    if isinstance(think := sampling.pop("think", None), bool):
        sampling["chat_template_kwargs"] = {"enable_thinking": think}
    body = decode_body(
        msgspec.json.encode({"sogni_tools": "creative-agent"} | sampling | request), ChatRequest
    )
    body.n = 1
    return ReplyRequest(
        caller=caller,
        model=body.model,
        conversation=body.conversation(),
        tool_family=body.tool_family,
        web=body.web,
        token_type=body.token_type or "auto",
    )


@post("/v1/chat/runs", opt={UPLOADS: True, "body": ChatRunRequest})
async def create_chat_run(request: ApiRequest) -> Json:
    """Start a chat turn that goes on without its client. It is on the disk when this answers."""
    runs_of(request)
    services = request.services
    caller = request.user
    body = await read_body(request, ChatRunRequest)
    key = await once(request, body)
    runner = services.runner
    if earlier := await runner.call(runner.store.earlier, caller.account, "chat", key):
        return success(run=await shown(request, earlier, snapshot), idempotent=True)
    kept = msgspec.to_builtins(msgspec.structs.replace(body, media_references=[], media_context=None))
    kept.pop("media_references", None)
    conversation = (await asyncio.to_thread(read_chat, caller, kept)).conversation
    for attachment in conversation.attachments:  # the request is stored, so it must stay small
        if not linked_name(attachment.source):
            raise invalid(
                attachment.place, "A run takes its media in media_references, or as an upload's link."
            )
    await services.models.for_request(body.model, caller)
    services.usage.require(caller.key, "tokens", 1)
    session = services.tool_contexts.media_session(caller, request.media_state())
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
        request=kept, media=session.state, max_units=None if cap is None else int(cap), asks_first=asks_first
    )
    title = " ".join(redact(conversation.last_question[:1000]).split())[:80]
    run = Run(f"run_{secrets.token_hex(12)}", "chat", caller.account, caller.key.id, "queued", title)
    run, repeated = await runner.create(run, state, [("run_created", {"runId": run.id})], key)
    return success(run=await shown(request, run, snapshot), idempotent=repeated)


@get(_ONE, opt={STORAGE: True})
async def get_chat_run(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """One run, as it is now."""
    return success(run=await shown(request, await own_run(request, "chat", run_id), snapshot))


@action(f"{_ONE}/cancel", storage=True, body=CancelRequest)
async def cancel_chat_run(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """Stop it, and the tool that is running."""
    body = await read_body(request, CancelRequest)
    run, _ = await request.services.runner.cancel(run_id, request.user.account, "chat", body.reason)
    return success(run=await shown(request, run, snapshot))


@action(f"{_ONE}/confirm-cost", body=CostDecision)
async def confirm_cost(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """Let the calls that a run is waiting on go ahead, or decline them."""
    body = await read_body(request, CostDecision)
    run = await own_run(request, "chat", run_id)
    # One with a preview is about a cost, and may be a late repeat, so it never counts as leave.
    if ChatState.of(run).asks_about() and body.accepted_cost_preview is None:
        if body.overrides:
            raise invalid("overrides", "An answer is for the call as the model made it.")
        approval = Approval(body.tool_call_id, body.decision == "confirm", body.always, body.reason)
        run = await runs_of(request).chats.answer(run.id, run.owner, request.user.key.id, approval)
        return success(run=await shown(request, run, snapshot))
    if body.decision == "confirm" and body.accepted_cost_preview is None:
        raise invalid("acceptedCostPreview", "Send back the preview that the run is waiting on.")
    accepted = body.accepted_cost_preview if body.decision == "confirm" else None
    run = await runs_of(request).chats.decide(run.id, run.owner, body.tool_call_id, accepted, body.overrides)
    return success(run=await shown(request, run, snapshot))


list_events, stream_events = event_routes(_ONE, "chat", "run", wire_event)
