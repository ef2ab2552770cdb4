"""Reads a ComfyUI workflow in API format, and the marks in its nodes' titles."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec

from appliance.errors import ApplianceError, Unavailable
from appliance.store.text_files import decode_text

SHIPPED = Path(__file__).parents[2] / "workflows"
IMAGES = ("image", *(f"image_{number}" for number in range(2, 17)))
MEDIA = (*IMAGES, "mask", "end_image", "audio", "video")
VALUES = (
    "prompt", "negative_prompt", "seed", "width", "height", "steps", "guidance", "quality", "strength",
    "control_mode", "seconds", "fps", "frames", "lyrics", "bpm", "keyscale", "timesig", "tags",
)  # fmt: skip
OPTION = "options."
_MARK = re.compile(r"(?:([\w.]+)=)?\$((?:options\.)?\w+)(\?)?")
_SETTING = re.compile(r"\$(fps|frame_step)=([1-9]\d{0,2})")
_MODE = re.compile(r"@([\w-]+)")


class Node(msgspec.Struct):
    class_type: Annotated[str, msgspec.Meta(pattern=r"^[^\x00-\x1f]+\Z")]
    inputs: dict[str, Any] = {}
    meta: dict[str, Any] = msgspec.field(name="_meta", default_factory=dict)

    @property
    def links(self) -> dict[str, tuple[str, int]]:
        """The node and the output that feed each linked input."""
        found = {}
        for name, value in self.inputs.items():
            match value:
                case [str(source), int(slot)]:
                    found[name] = source, slot
        return found


Graph = dict[str, Node]


@dataclass(frozen=True)
class Mark:
    """This input of this node takes the value of this name."""

    node: str
    input: str
    name: str
    optional: bool


@dataclass
class Workflow:
    name: str
    graph: Graph
    marks: list[Mark] = field(default_factory=list)
    modes: dict[str, list[str]] = field(default_factory=dict)  # of the nodes that run in some modes only
    settings: dict[str, int] = field(default_factory=dict)

    def fault(self, problem: str) -> Unavailable:
        return Unavailable(f"The workflow {self.name} {problem}.")

    def takes(self, name: str) -> bool:
        return any(mark.name == name for mark in self.marks)


def read_workflow(given: str) -> Workflow:
    """`given` is the absolute path of a file, or the name of a workflow that comes with Appliance."""
    path = Path(given)
    shipped = {file.stem: file for file in sorted(SHIPPED.glob("*.json"))}
    workflow = Workflow(path.name, {})
    if not path.is_absolute() and given not in shipped:
        raise workflow.fault(f"is neither a file nor one of {', '.join(shipped)}")
    workflow.graph = _read_graph(workflow, shipped.get(given, path))
    for node_id, node in workflow.graph.items():
        for source, _ in node.links.values():
            if source not in workflow.graph:
                raise workflow.fault(f"links node {node_id} to node {source}, which it does not have")
        for word in re.sub(r"\s*=\s*", "=", str(node.meta.get("title", ""))).replace(",", " ").split():
            _read_mark(workflow, node_id, word.strip("()[];"))
    if not workflow.marks:
        raise workflow.fault("marks no inputs. Put marks such as text=$prompt in the titles of its nodes")
    return workflow


def _read_graph(workflow: Workflow, path: Path) -> Graph:
    try:
        document = json.loads(decode_text(path.read_bytes(), path.name))
        json.dumps(document, allow_nan=False)  # NaN could not be sent
    except OSError as error:
        raise workflow.fault(f"cannot be read: {error.strerror}") from error
    except ApplianceError as error:
        raise Unavailable(str(error)) from error
    except (ValueError, RecursionError) as error:
        raise workflow.fault(f"is not JSON: {error}") from error
    if isinstance(document, dict) and isinstance(document.get("nodes"), list):
        raise workflow.fault(
            "is in the editor's format. Open it in ComfyUI and choose File > Export Workflow (API)"
        )
    try:
        return msgspec.convert(document, Graph)
    except msgspec.ValidationError as error:
        raise workflow.fault(f"is not in ComfyUI's API format, or lacks custom nodes: {error}") from error


def _read_mark(workflow: Workflow, node_id: str, word: str) -> None:
    node = workflow.graph[node_id]
    where = f"has {word} on node {node_id} ({node.class_type})"
    if mode := _MODE.fullmatch(word):
        workflow.modes.setdefault(node_id, []).append(mode[1])
    elif setting := _SETTING.fullmatch(word):
        workflow.settings[setting[1]] = int(setting[2])
    elif found := _MARK.fullmatch(word):
        mark = Mark(node_id, found[1] or found[2].removeprefix(OPTION), found[2], bool(found[3]))
        if mark.name not in (*VALUES, *MEDIA) and not mark.name.startswith(OPTION):
            raise workflow.fault(f"{where}, but no value has that name. An option is written $options.NAME")
        free = [name for name in node.inputs if name not in node.links]
        if mark.input not in free:
            raise workflow.fault(f"{where}, whose inputs without a link are: {', '.join(free) or 'none'}")
        workflow.marks.append(mark)
    elif "$" in word:
        raise workflow.fault(f"{where}, which is not a mark such as text=$prompt")
