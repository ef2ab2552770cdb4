"""What the owner's tools have in common, whatever runs them."""

from appliance.chat.conversation import ToolSpec
from appliance.tools.sources.config import Guard
from appliance.tools.tool import Run, ServerTool


def owned_tool(
    source: str,
    spec: ToolSpec,
    run: Run,
    guard: Guard,
    timeout: float | None,
    destructive_unless_set: bool = False,
) -> ServerTool:
    """`dispatch` checks the arguments, and tells the model what is wrong, so the tool is not strict."""
    implied = destructive_unless_set or bool(guard.intent)
    return ServerTool(
        spec=spec,
        run=run,
        source=source,
        timeout=timeout,
        destructive=implied if guard.destructive is None else guard.destructive,
    )
