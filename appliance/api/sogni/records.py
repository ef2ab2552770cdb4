"""/v1/replay/records"""

import asyncio
from typing import Annotated, Any

import msgspec
from litestar import delete, get, post
from litestar.params import FromPath
from msgspec import Meta, Struct, field

from appliance.api.http.body import read_body
from appliance.api.http.routes import STORAGE, ApiRequest, Json
from appliance.api.sogni.common import paging
from appliance.errors import InvalidRequest


class RunRecord(Struct, kw_only=True):
    """The fields that the server reads. Any others are kept as they were sent."""

    schema_version: Annotated[int, Meta(ge=1, le=2)] = field(name="schemaVersion")
    run_id: Annotated[str, Meta(pattern=r"^[\w.:-]{1,200}\Z")]
    user_request: str = ""
    final_response: str = ""
    model_id: Annotated[str, Meta(max_length=300)] = ""
    rounds: list[Any] = field(default_factory=list)


@post("/v1/replay/records", opt={"body": RunRecord})
async def ingest_record(request: ApiRequest) -> Json:
    """Store a client's own record, redacted. One with the same run_id is replaced."""
    record = {name: value for name, value in (await read_body(request, Json)).items() if value is not None}
    try:
        msgspec.convert(record, RunRecord)
    except msgspec.ValidationError as error:
        raise InvalidRequest(f"Invalid record: {str(error)[:300]}.") from error
    return await asyncio.wrap_future(request.services.replays.ingest(request.user.account, record))


@get("/v1/replay/records", opt={STORAGE: True, "query": ["limit"]})
async def list_records(request: ApiRequest) -> Json:
    """This key's latest records."""
    replays = request.services.replays
    return {"records": await asyncio.wrap_future(replays.latest(request.user.account, paging(request)[0]))}


@get("/v1/replay/records/{run_id:str}", opt={STORAGE: True})
async def get_record(request: ApiRequest, run_id: FromPath[str]) -> Json:
    """One record, whole."""
    return await asyncio.wrap_future(request.services.replays.get(request.user.account, run_id))


@delete("/v1/replay/records", opt={STORAGE: True})
async def delete_records(request: ApiRequest) -> None:
    """Delete all of this key's records, and its cached prompts."""
    await request.services.eraser.records(request.user.account)


@delete("/v1/replay/records/{run_id:str}", opt={STORAGE: True})
async def delete_record(request: ApiRequest, run_id: FromPath[str]) -> None:
    """Delete one record, and this key's cached prompts."""
    await request.services.eraser.records(request.user.account, run_id)
