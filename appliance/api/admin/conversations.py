"""Routes for the terminal app's saved chats."""

import asyncio
import re

from litestar import delete, get, put
from litestar.params import FromPath
from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome
from appliance.api.http.routes import GUESTS, STORAGE, ApiRequest
from appliance.errors import Forbidden, InvalidRequest
from appliance.store.conversations import SavedConversation, Summary
from appliance.system.lanes import Threads

_SEARCHING = Threads("search", size=4)
_OPTIONS = {STORAGE: True, GUESTS: True}
_ONE = "/app/conversations/{conversation_id:str}"


def _owner(request: ApiRequest) -> str:
    caller = request.user
    if caller.by_token:  # it may have been handed to a guest
        raise Forbidden("Saved conversations need the key itself, not a token.")
    return caller.account


@get("/app/conversations", opt=_OPTIONS | {"query": ["q"], "reply": list[Summary]})
async def search_conversations(request: ApiRequest) -> ASGIResponse:
    """This key's conversations that hold every word of `q`, the newest first."""
    store, owner, query = request.services.conversations, _owner(request), request.query_params.get("q", "")
    # A search box asks at each letter, and hangs up on the search before, which then need not begin.
    return Outcome(lambda: _SEARCHING.call(store.search, owner, query))


@get(_ONE, opt=_OPTIONS)
async def get_conversation(request: ApiRequest, conversation_id: FromPath[str]) -> SavedConversation:
    """One conversation."""
    return await asyncio.to_thread(request.services.conversations.get, _owner(request), conversation_id)


@put(_ONE, status_code=204, opt=_OPTIONS | {"body": SavedConversation})
async def save_conversation(request: ApiRequest, conversation_id: FromPath[str]) -> None:
    """Create or replace a conversation, under an id that the client chooses."""
    if not re.fullmatch(r"[\w-]{1,64}", conversation_id):
        raise InvalidRequest("A conversation's id has up to 64 letters, digits, _ and -.")
    body = await read_body(request, SavedConversation)
    await asyncio.to_thread(request.services.conversations.save, _owner(request), conversation_id, body)


@delete(_ONE, opt=_OPTIONS)
async def delete_conversation(request: ApiRequest, conversation_id: FromPath[str]) -> None:
    """Delete a conversation, with its records, its files and this key's cached prompts."""
    await request.services.eraser.chat("conversations", _owner(request), conversation_id)
