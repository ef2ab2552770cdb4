"""What runs need from the server around them."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from appliance.chat.conversation import Message, ToolCall
from appliance.chat.events import Event
from appliance.media.session import MediaState
from appliance.runs.run_store import Run
from appliance.tools.leave import Answer, Approval
from appliance.tools.tool import ServerTool
from appliance.tools.tool_context import ToolContext


class Host(Protocol):
    """Each method raises if the run's key is no longer valid."""

    async def tools(self, key_id: str) -> dict[str, ServerTool]: ...

    def context(
        self,
        run: Run,
        media: MediaState,
        token_type: str,
        tool: ServerTool,
        units: int,
        answer: Answer | None,
    ) -> AbstractAsyncContextManager[ToolContext]:
        """Waits while the tool would need a GPU that is lent out. Raises if the budget lacks the units."""

    def converse(
        self,
        run: Run,
        request: dict[str, Any],
        media: MediaState,
        done: Sequence[Message],
        answer: Answer | None,
    ) -> AsyncGenerator[Event]:
        """A chat run's turn, going on from the calls and results that it has already."""

    async def accept(self, run: Run, key_id: str, approval: Approval, call: ToolCall) -> Answer:
        """A key's answer to the call that its run waits on. Raises if it may not give that one."""

    async def acts_outside(self, key_id: str, tool: ServerTool) -> bool:
        """Whether running it twice could be noticed beyond this server."""
