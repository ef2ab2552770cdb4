"""Puts ComfyUI's reports of failure into one line."""

from typing import Any

from appliance.errors import ApplianceError, InvalidRequest, WorkerFailed
from appliance.media.generation.comfyui.workflow import OPTION, VALUES, Workflow

_OUT_OF_RANGE = "value_smaller_than_min", "value_bigger_than_max", "value_not_in_list"


def one_line(text: object) -> str:
    return " ".join(str(text).split())[:300].rstrip(".")


def refusal(answer: dict[str, Any], workflow: Workflow) -> ApplianceError:
    """Why /prompt did not take a workflow, or took only a part of it."""
    missing, others = [], []
    marked = {(mark.node, mark.input): mark.name for mark in workflow.marks}
    for node_id, node in (answer.get("node_errors") or {}).items():
        for error in node["errors"]:
            about = error.get("extra_info") or {}
            name = marked.get((node_id, about.get("input_name", "")), "")
            if error["type"] in _OUT_OF_RANGE and name in VALUES:
                problem = one_line(f"{error['message']} ({error['details']})")
                return InvalidRequest(f"The workflow {workflow.name} cannot take this {name}: {problem}.")
            if error["type"] == "value_not_in_list":
                source = name if name.startswith(OPTION) else f"{node['class_type']}'s {about['input_name']}"
                missing.append(f"{one_line(about.get('received_value'))} ({source})")
            else:
                where = f"node {node_id} ({node['class_type']})"
                others.append(f"{where}: {error['message']}: {error['details']}")
    if missing:
        return workflow.fault(f"needs what ComfyUI does not have: {', '.join(missing)}")
    error = answer.get("error")
    overall = f"{error['message']} {error.get('details', '')}" if isinstance(error, dict) else error
    return workflow.fault(f"was refused by ComfyUI: {one_line(others[0] if others else overall)}")


def failure(messages: list[tuple[str, dict[str, Any]]]) -> WorkerFailed:
    """Why a job in /history did not finish."""
    events = dict(messages)
    if error := events.get("execution_error"):
        cause = one_line(error.get("exception_message") or error.get("exception_type"))
        return WorkerFailed(f"ComfyUI's node {error.get('node_type')} failed: {cause}.")
    if "execution_interrupted" in events:
        return WorkerFailed("The job was interrupted in ComfyUI.")
    return WorkerFailed("The job failed in ComfyUI, whose log may say why.")
