"""Fills in a workflow, and leaves out the nodes that one job has no use for."""

import graphlib
from collections.abc import Collection
from typing import Any

import msgspec

from appliance.errors import InvalidRequest
from appliance.media.generation.comfyui.inputs import describe
from appliance.media.generation.comfyui.workflow import MEDIA, Graph, Node, Workflow

Link = tuple[str, int]


class Definition(msgspec.Struct):
    """A class of node, as /object_info describes it."""

    input: dict[str, dict[str, Any]] = {}
    output: list[Any] = []
    output_name: list[Any] = []
    output_node: bool = False

    def type_of(self, name: str) -> Any:
        declared = self.input.get("required", {}) | self.input.get("optional", {})
        return next(iter(declared.get(name, ())), None)


def select_nodes(
    workflow: Workflow, definitions: dict[str, Definition], media: Collection[str], mode: str | None
) -> Graph:
    """A copy of the graph, with the loaders of absent media and the nodes of other modes bypassed."""
    unused = {mark.node for mark in workflow.marks if mark.name in MEDIA and mark.name not in media}
    unused |= {node_id for node_id, modes in workflow.modes.items() if mode not in modes}
    graph: Graph = {}
    detours: dict[Link, Link | None] = {}
    for node_id in _sources_first(workflow):
        node = workflow.graph[node_id]
        definition = definitions[node.class_type]
        links = {name: detours.get(link, link) for name, link in node.links.items()}
        live = {name: link for name, link in links.items() if link}
        lost = links.keys() - live.keys()
        if node_id in unused or lost & definition.input.get("required", {}).keys():
            for slot in range(len(definition.output)):
                detours[node_id, slot] = _passed_through(definition, slot, live)
        else:
            inputs = {name: value for name, value in node.inputs.items() if name not in lost}
            inputs |= {name: list(link) for name, link in live.items()}
            graph[node_id] = Node(node.class_type, inputs)
    needed = {node_id for node_id, node in graph.items() if definitions[node.class_type].output_node}
    if not needed:
        raise workflow.fault("has no node that saves a result from these inputs")
    for node_id in reversed(graph):
        if node_id in needed:
            needed |= {source for source, _ in graph[node_id].links.values()}
    for name in media:
        if not any(mark.name == name and mark.node in needed for mark in workflow.marks):
            when = f" in the control mode {mode}" if mode else ""
            raise InvalidRequest(f"The workflow {workflow.name} has no place for {describe(name)}{when}.")
    return {node_id: node for node_id, node in graph.items() if node_id in needed}


def _sources_first(workflow: Workflow) -> list[str]:
    sources = {key: [source for source, _ in node.links.values()] for key, node in workflow.graph.items()}
    try:
        return list(graphlib.TopologicalSorter(sources).static_order())
    except graphlib.CycleError:
        raise workflow.fault("has nodes that are linked in a circle") from None


def _passed_through(definition: Definition, slot: int, links: dict[str, Link]) -> Link | None:
    """The input that stands in for an output of a bypassed node: one of its type, and best of its name."""
    alike = [name for name in links if definition.type_of(name) == definition.output[slot]]
    named = [name for name in alike if name in definition.output_name[slot : slot + 1]]
    return links[(named or alike)[0]] if alike else None


def fill(graph: Graph, workflow: Workflow, values: dict[str, Any]) -> None:
    for mark in workflow.marks:
        if mark.node in graph and mark.name in values:
            inputs, value = graph[mark.node].inputs, values[mark.name]
            # A menu of numbers holds them as text.
            inputs[mark.input] = str(value) if isinstance(inputs[mark.input], str) else value
