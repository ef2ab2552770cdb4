"""Makes media with a ComfyUI on this PC or the LAN."""

import asyncio
import contextlib
import dataclasses
import tempfile
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec

from appliance.errors import ApplianceError, Unavailable, WorkerFailed
from appliance.media.generation.backend import Made, MediaParams
from appliance.media.generation.comfyui.client import Client
from appliance.media.generation.comfyui.graph import Definition, fill, select_nodes
from appliance.media.generation.comfyui.inputs import media_of, mode_of, used_by, values_of
from appliance.media.generation.comfyui.queued_job import Job
from appliance.media.generation.comfyui.workflow import Workflow, read_workflow
from appliance.media.process_pool import ProcessPool, Progress
from appliance.models.entry import ModelEntry

FREEING_SECONDS = 10.0
_IDLE_VRAM = 2**29
_PICTURES = ".png", ".jpg", ".jpeg", ".webp"
_SOUNDS = ".flac", ".wav", ".mp3", ".opus", ".ogg", ".m4a"
_CLIPS = ".mp4", ".webm", ".mkv", ".mov"
_SUFFIXES = {"image": _PICTURES, "edit": _PICTURES, "music": _SOUNDS, "video_to_audio": _SOUNDS}


class ComfyUI:
    def __init__(self) -> None:
        self._process_pool = ProcessPool("clip preparation", linger=5)

    async def make(self, entry: ModelEntry, params: MediaParams, folder: Path, progress: Progress) -> Made:
        if params.task not in entry.config.workflows:
            raise Unavailable(f"{entry.id} has no workflow for the task {params.task} in models.toml.")
        workflow = await asyncio.to_thread(read_workflow, entry.config.workflows[params.task])
        media = media_of(params, workflow)
        fps = workflow.settings.get("fps", params.fps)
        params = dataclasses.replace(params, fps=fps, control_mode=mode_of(params, workflow))
        try:
            async with Client(entry.config) as client:
                graph = select_nodes(
                    workflow, await _definitions(client, workflow), media, params.control_mode
                )
                with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
                    if source := params.video:
                        media["video"] = clip = Path(scratch, "clip.mp4")
                        step = workflow.settings.get("frame_step", 1)
                        frames = await self._process_pool.run(_conform, source, params, step, clip)
                        params = dataclasses.replace(params, seconds=frames / fps)
                    uploads = {name: await client.upload(path) for name, path in media.items()}
                fill(graph, workflow, values_of(entry, params, workflow) | uploads)
                outputs = await Job(entry.config, workflow, graph, progress).run()
                file, suffix = _result(outputs, workflow, _SUFFIXES.get(params.task, _CLIPS))
                await client.download(file, target := folder / f"result{suffix}")
        except (KeyError, TypeError, msgspec.ValidationError) as error:
            raise WorkerFailed(f"ComfyUI's answer was not understood ({error!r}). Check its url.") from error
        progress(1.0)
        return Made(target, used_by(workflow, graph))

    async def free(self, entry: ModelEntry) -> None:
        """Ask ComfyUI to unload its models, and give it time to. One that is down holds none."""
        with contextlib.suppress(ApplianceError, TimeoutError):
            async with asyncio.timeout(FREEING_SECONDS), Client(entry.config) as client:
                await client.ask("free", json={"unload_models": True, "free_memory": True})
                while any(  # it answers first, and unloads afterwards
                    device.get("type") == "cuda" and device.get("torch_vram_total", 0) > _IDLE_VRAM
                    for device in (await client.ask("system_stats")).get("devices", [])
                ):
                    await asyncio.sleep(0.1)


def _conform(source: Path, params: MediaParams, step: int, target: Path) -> int:
    from appliance.media.generation.comfyui.clips import conform

    return conform(source, params, step, target)


async def _definitions(client: Client, workflow: Workflow) -> dict[str, Definition]:
    classes = sorted({node.class_type for node in workflow.graph.values()})
    found = {name: definition for name in classes if (definition := await client.definition(name))}
    if missing := ", ".join(name for name in classes if name not in found):
        raise workflow.fault(f"needs nodes that ComfyUI lacks: {missing}. Update it, or add the custom nodes")
    return found


def _result(
    outputs: dict[str, Any], workflow: Workflow, wanted: tuple[str, ...]
) -> tuple[dict[str, Any], str]:
    """A file of the right kind and its suffix. A saved one is better than a preview."""
    files = [
        (file, suffix)
        for output in outputs.values()
        for listed in output.values()
        if isinstance(listed, list)
        for file in listed
        if isinstance(file, dict) and file.get("type") != "input"
        if (suffix := PurePosixPath(str(file.get("filename"))).suffix.lower()) in wanted
    ]
    if not files:
        raise WorkerFailed(f"The workflow {workflow.name} saved no file of these kinds: {', '.join(wanted)}.")
    return min(files, key=lambda found: found[0].get("type") != "output")
