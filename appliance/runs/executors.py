"""Every kind of run, on one runner."""

from appliance.runs.chats.executor import Chats
from appliance.runs.chats.state import ChatState
from appliance.runs.host import Host
from appliance.runs.run_store import Json, Run
from appliance.runs.runner import Runner
from appliance.runs.workflows.executor import Workflows
from appliance.runs.workflows.state import WorkflowState
from appliance.tools.leave import Approval


class Executors:
    def __init__(self, runner: Runner, host: Host) -> None:
        self.host, self.workflows, self.chats = host, Workflows(runner, host), Chats(runner, host)
        runner.executors = {"workflow": self.workflows, "chat": self.chats}

    async def answer(self, run: Run, key_id: str, approval: Approval) -> None:
        answer = self.chats.answer if run.kind == "chat" else self.workflows.resume
        await answer(run.id, run.owner, key_id, approval)


def approval_request(run: Run) -> Json | None:
    """The call for which it waits for leave, as a client shows it."""
    if run.status != "waiting_for_user":
        return None
    if run.kind == "workflow":
        return WorkflowState.of(run).request
    waiting = ChatState.of(run).waiting
    return waiting["details"].get("toolApprovalRequest") if waiting else None
