"""Picks a model for a medium, among those that a caller may use."""

import contextlib
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.models.config import MAKING_TASKS, Task
from appliance.models.entry import ModelEntry


@dataclass(frozen=True)
class ModelChoice:
    catalogue: Catalogue
    caller: Caller

    def for_task(self, task: Task, name: str | None = None) -> ModelEntry:
        entry = self.catalogue.for_task(task, name, self.caller.may_use)
        self.caller.require_model(entry.id)
        return entry

    def able(self, task: Task) -> list[ModelEntry]:
        return [entry for entry in self.catalogue.able(task) if self.caller.may_use(entry.id)]

    def abilities(self) -> set[str]:
        """Every task that some model does, and "vision"."""
        entries = (e for e in self.catalogue.entries() if e.installed and self.caller.may_use(e.id))
        tasks: set[str] = {task for entry in entries for task in entry.tasks}
        return tasks | ({"vision"} if self.perceiving("image") else set())

    def makes_media(self) -> bool:
        """Plain chats ask this, so it looks at no chat model's files."""
        makers = (e for e in self.catalogue.entries() if e.config.backend != "llama")
        return any({*e.tasks} & {*MAKING_TASKS} and e.installed and self.caller.may_use(e.id) for e in makers)

    def transcriber(self) -> ModelEntry | None:
        """Transcribing for a chat model is part of that model's answer, so any key may have it."""
        return next(iter(self.catalogue.able("transcription")), None)

    def perceiving(self, sense: str) -> ModelEntry | None:
        for entry in self.able("chat"):
            with contextlib.suppress(ApplianceError):  # a damaged projector is that model's problem
                if sense in entry.senses:
                    return entry
        return None

    def advice(self, sense: str) -> str:
        if entry := self.perceiving(sense):
            return f"Use {entry.id}."
        if sense == "audio":
            return f"With a Whisper model, every chat model can. {self.catalogue.advice('transcription')}"
        offered = (
            e.id for e in self.catalogue.entries() if e.config.projector and e.config.repo and not e.projector
        )
        return f"Run `appliance models pull {next(offered, 'OWNER/REPO')}` on the server for one that can."
