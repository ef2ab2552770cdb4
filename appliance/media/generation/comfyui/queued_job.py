"""One job in ComfyUI's queue. The queue and the history say how it stands; the socket only adds progress."""

import asyncio
import contextlib
import logging
import time
import uuid
from typing import Any

import msgspec

from appliance.errors import ApplianceError, WorkerFailed
from appliance.media.generation.comfyui.client import Client, Unreachable
from appliance.media.generation.comfyui.failures import failure, refusal
from appliance.media.generation.comfyui.workflow import Graph, Workflow
from appliance.media.process_pool import Progress
from appliance.models.config import ModelConfig

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
PATIENCE_SECONDS = 20.0  # with a server that has stopped answering
WITHDRAWAL_SECONDS = 10.0
_SAMPLING_SHARE = 0.95


class Job:
    def __init__(self, config: ModelConfig, workflow: Workflow, graph: Graph, progress: Progress) -> None:
        self._config = config
        self._workflow = workflow
        self._graph = graph
        self._progress = progress
        self._id = str(uuid.uuid4())
        self._news = asyncio.Event()
        self._samplers = {
            node_id: 0.0
            for node_id, node in graph.items()
            if node.inputs.keys() & {"steps", "sigmas"} and "Sampler" in node.class_type
        }

    async def run(self) -> dict[str, Any]:
        """Returns each node's outputs. Cancelling this takes the job out of ComfyUI."""
        abandoned = asyncio.Event()
        # In a task of its own, so that no cancellation cuts off the queueing or the withdrawal half way.
        work = asyncio.create_task(self._run(abandoned))
        try:
            return await asyncio.shield(work)
        except asyncio.CancelledError:
            abandoned.set()
            self._news.set()
            self._progress = lambda _: None
            work.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.wait([work], timeout=WITHDRAWAL_SECONDS)
            raise

    async def _run(self, abandoned: asyncio.Event) -> dict[str, Any]:
        async with Client(self._config) as client:
            listener = asyncio.create_task(self._listen(client, self._id))
            try:
                await self._news.wait()  # for the socket's greeting, or its failure
                if not abandoned.is_set():
                    await self._queue(client)
                record = await self._await_record(client, abandoned)
                await self._erase(client)
            except BaseException:
                await self._withdraw(client)
                raise
            finally:
                listener.cancel()
                await asyncio.gather(listener, return_exceptions=True)
        if record["status"]["status_str"] != "success":
            raise failure(record["status"]["messages"])
        outputs: dict[str, Any] = record["outputs"]
        return outputs

    async def _queue(self, client: Client) -> None:
        request = {"prompt": msgspec.to_builtins(self._graph), "client_id": self._id, "prompt_id": self._id}
        answer = await client.ask("prompt", json=request)
        self._id = answer.get("prompt_id", self._id)  # older versions choose their own
        if "prompt_id" not in answer or answer.get("node_errors"):
            raise refusal(answer, self._workflow)

    async def _await_record(self, client: Client, abandoned: asyncio.Event) -> dict[str, Any]:
        failing_since = None
        while not abandoned.is_set():
            self._news.clear()
            try:
                # In this order, because a job moves from the queue to the history.
                if not await client.place_of(self._id):
                    record: dict[str, Any] | None = (await client.ask(f"history/{self._id}")).get(self._id)
                    if not record:
                        raise WorkerFailed(
                            f"{client.name} lost the job: it restarted, or its queue was cleared."
                        )
                    return record
                failing_since = None
            except Unreachable as error:
                failing_since = failing_since or time.monotonic()
                if time.monotonic() - failing_since > PATIENCE_SECONDS:
                    raise WorkerFailed(
                        f"{client.name} stopped answering during the job. It may have run out of memory."
                    ) from error
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), POLL_SECONDS)
        raise asyncio.CancelledError

    async def _listen(self, client: Client, client_id: str) -> None:
        async with contextlib.aclosing(client.events(client_id)) as events:
            async for event in events:
                match event:
                    case {"type": "progress", "data": {"node": node, "value": value, "max": most}} if most:
                        self._advance(node, min(value / most, 1))
                    case {"type": kind} if kind != "status":  # status comes whenever the queue changes
                        pass
                    case _:
                        self._news.set()

    def _advance(self, node_id: str, done: float) -> None:
        """Loaders and decoders count their steps too, but the samplers take the time."""
        if done > self._samplers.get(node_id, 1):
            self._samplers[node_id] = done
            self._progress(_SAMPLING_SHARE * sum(self._samplers.values()) / len(self._samplers))

    async def _erase(self, client: Client) -> None:
        """Anyone who can reach ComfyUI can read the prompts in its history."""
        try:
            await client.ask("history", json={"delete": [self._id]})
        except ApplianceError as error:
            log.warning("Job %s stays in ComfyUI's history. %s", self._id, error)

    async def _withdraw(self, client: Client) -> None:
        try:
            async with asyncio.timeout(WITHDRAWAL_SECONDS):
                await client.ask("queue", json={"delete": [self._id]})
                # Older versions interrupt whatever is running, so look first. Repeat, because a job forgets
                # an interruption that comes just as it starts.
                while await client.place_of(self._id) == "running":
                    await client.ask("interrupt", json={"prompt_id": self._id})
                    await asyncio.sleep(POLL_SECONDS / 4)
                await self._erase(client)
        except (ApplianceError, TimeoutError):
            log.warning("%s did not confirm that job %s has stopped.", client.name, self._id)
