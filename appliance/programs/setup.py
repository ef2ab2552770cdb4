"""Fills in a program's recipe from this server, and says what would keep it from working."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from urllib.parse import urlsplit

import tomlkit
from msgspec import Struct

from appliance.access.callers import Caller
from appliance.access.keys import Key, KeyStore, checked_address
from appliance.chat.chat_style import abilities_of
from appliance.engine.fit.model_fit import longest_context
from appliance.errors import ApplianceError, InvalidRequest
from appliance.media.choice import ModelChoice
from appliance.media.speech.voices import all_voices
from appliance.models.entry import ModelEntry
from appliance.programs.recipe import Endpoint, Program, Setup, Shell, as_text
from appliance.service.lan.addresses import lan_addresses, lan_urls
from appliance.service.models.model_service import ModelService
from appliance.store.settings import Settings
from appliance.system.network.hosts import is_loopback


class SetupRequest(Struct, kw_only=True):
    model: str | None = None
    address: str | None = None  # the program's, to bind its key to
    shell: Shell = "posix"
    key: str | None = None  # to write into the settings, instead of the program's own


@dataclass(frozen=True)
class Connector:
    settings: Settings
    models: ModelService
    keys: KeyStore
    turn_on_wyoming: Callable[[], Awaitable[int]]  # which gives its port

    async def set_up(self, program: Program, asked: SetupRequest, caller: Caller, url: str) -> Setup:
        """`url` is where the caller has reached the server."""
        if asked.key and asked.address:
            raise InvalidRequest(
                "Only the program's own key can be bound to an address here.", param="address"
            )
        await self.models.catalogue(rescan=True)
        entry = await self.models.look_up(
            lambda found: ModelChoice(found, caller).for_task("chat", asked.model)
        )
        endpoint, key = await asyncio.to_thread(self._endpoint, program, asked, entry, caller, url)
        problems = []
        if program.speaks_wyoming and asked.address and (endpoint.transcription_model or endpoint.voice):
            try:
                endpoint.wyoming_port = await self.turn_on_wyoming()
            except ApplianceError as error:
                problems.append(str(error))
        setup = await asyncio.to_thread(self._set_up, program, asked, entry, endpoint, key)
        setup.warnings += problems
        return setup

    def _endpoint(
        self, program: Program, asked: SetupRequest, entry: ModelEntry, caller: Caller, url: str
    ) -> tuple[Endpoint, Key | None]:
        settings, models = self.settings, self.models
        address, lan = checked_address(asked.address), lan_urls(settings, lan_addresses())
        if _is_elsewhere(program, asked) and lan and is_loopback(urlsplit(url).hostname):
            url = lan[0]
        embedder = next(iter(models.latest.able("embedding")), None)
        context, embedding_context = models.context_of(entry) or 0, embedder and models.context_of(embedder)
        voice = next(iter(all_voices(ModelChoice(models.latest, caller))), None)
        # Last, so that a refusal leaves no key behind.
        key, secret = (
            (None, asked.key) if asked.key else self.keys.for_program(program.id, program.rate_limit, address)
        )
        endpoint = Endpoint(
            url=url,
            key=secret,
            model=entry.id,
            context=context,
            sees="image" in entry.senses,
            thinks=abilities_of(entry).thinks,
            address=key.address if key else None,
            embedding_model=embedder.id if embedder else None,
            embedding_context=embedding_context or None,
            transcription_model=next((each.id for each in models.latest.able("transcription")), None),
            speech_model=voice.entry.id if voice else None,
            voice=voice.id if voice else None,
        )
        return endpoint, key

    def _set_up(
        self, program: Program, asked: SetupRequest, entry: ModelEntry, endpoint: Endpoint, key: Key | None
    ) -> Setup:
        recipe, lan = program.recipe(endpoint), lan_urls(self.settings, lan_addresses())
        return Setup(
            key_name=key.name if key else None,
            endpoint=endpoint,
            settings=as_text(program, recipe, asked.shell),
            notes=[*recipe.notes, *_notes(program, endpoint, key, lan)],
            warnings=[
                *_model_warnings(program, endpoint, entry),
                *_network_warnings(program, endpoint, _is_elsewhere(program, asked)),
            ],
        )


def _is_elsewhere(program: Program, asked: SetupRequest) -> bool:
    return not is_loopback(checked_address(asked.address)) if asked.address else program.usually_elsewhere


def _notes(program: Program, endpoint: Endpoint, key: Key | None, lan: list[str]) -> Iterator[str]:
    if key:
        yield f"Its key is named {key.name}. `appliance keys revoke {key.name}` ends it."
    if endpoint.address:
        yield f"Requests from {endpoint.address} that carry no key count as this key's."
    if others := [url for url in lan if url != endpoint.url]:
        yield f"If it cannot reach {endpoint.url}, this server is also at {', '.join(others)}."
    if program.agent:
        yield f"`appliance launch {program.id}` starts it with these, and leaves your own settings alone."


def _model_warnings(program: Program, endpoint: Endpoint, entry: ModelEntry) -> Iterator[str]:
    if endpoint.context < program.min_context:
        raising = (
            f"Put `context = {program.min_context}` under [models.{tomlkit.key(entry.id).as_string()}]"
            " in models.toml, or choose"
        )
        advice = raising if longest_context(entry) >= program.min_context else "Choose"
        yield (
            f"{program.name} needs a context of {program.min_context:,} tokens, and {entry.id} has"
            f" {endpoint.context:,}. {advice} another model."
        )
    if program.calls_tools and not abilities_of(entry).knows_tools:
        yield (
            f"{program.name} needs tool calls, which {entry.id} was not trained for in a format that"
            " Appliance knows. Choose another model."
        )
    if program.sends_pictures and not endpoint.sees:
        yield f"{program.name} sends pictures, which {entry.id} cannot see. Choose another model."


def _network_warnings(program: Program, endpoint: Endpoint, elsewhere: bool) -> Iterator[str]:
    if elsewhere and is_loopback(urlsplit(endpoint.url).hostname):
        yield (
            f"Only this machine can reach {endpoint.url}, and {program.name} usually runs on another or in a"
            ' container. Put host = "0.0.0.0" in settings.toml, restart the server, and ask again.'
        )
    if endpoint.url.startswith("https"):
        yield f"{program.name} must trust the server's certificate, and reach it by the name in that."
