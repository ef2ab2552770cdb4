"""A timing client. It shares the CPU with what it measures, so it does as little as it can."""

import http.client
import json
import time
from dataclasses import dataclass
from itertools import cycle
from typing import Any
from urllib.parse import urlsplit

import httpx2

from appliance.errors import ApplianceError

# Stated in full, so that no server's own defaults matter.
SAMPLING = {"temperature": 0.7, "top_p": 0.8, "top_k": 20, "min_p": 0, "presence_penalty": 0}
GREEDY = {"temperature": 0, "presence_penalty": 0, "frequency_penalty": 0, "repeat_penalty": 1}
PLAIN_CHAT = {"sogni_tools": False, "chat_template_kwargs": {"enable_thinking": False}}


@dataclass(frozen=True)
class Timing:
    first_token: float  # seconds after sending
    total: float
    prompt_tokens: int
    completion_tokens: int
    events: list[bytes]

    def reply(self) -> str:
        """Of a chat. It is read only now, so as not to slow the stream."""
        chunks = (json.loads(event.removeprefix(b"data:")) for event in self.events)
        return "".join(chunk["choices"][0]["delta"].get("content") or "" for chunk in chunks)


@dataclass(frozen=True)
class Target:
    url: str
    key: str

    def chat(self, system: str, *turns: str, **fields: Any) -> Timing:
        roles = cycle(("user", "assistant"))
        messages = [{"role": "system", "content": system}]
        messages += [{"role": role, "content": text} for role, text in zip(roles, turns, strict=False)]
        return self._time("chat/completions", b'"content":"', PLAIN_CHAT | {"messages": messages} | fields)

    def message(self, messages: list[dict[str, Any]], **fields: Any) -> dict[str, Any]:
        """A whole reply, untimed."""
        url, headers = f"{self.url}/v1/chat/completions", {"Authorization": f"Bearer {self.key}"}
        body = PLAIN_CHAT | GREEDY | {"messages": messages} | fields
        try:
            reply = httpx2.post(url, json=body, headers=headers, trust_env=False, timeout=3600)
        except httpx2.TransportError as error:
            raise ApplianceError(f"{self.url} stopped answering: {error}") from error
        if reply.is_error:
            raise ApplianceError(f"{self.url} answered {reply.status_code}: {reply.text}")
        return dict(reply.json()["choices"][0]["message"])

    def complete(self, prompt: str, **fields: Any) -> Timing:
        return self._time("completions", b'"text":"', {"prompt": prompt} | fields)

    def _time(self, route: str, text_marker: bytes, fields: dict[str, Any]) -> Timing:
        body = {"stream": True, "stream_options": {"include_usage": True}} | SAMPLING | fields
        headers = {"Authorization": f"Bearer {self.key}", "Content-Type": "application/json"}
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=3600)
        try:
            started = time.perf_counter()
            connection.request("POST", f"/v1/{route}", json.dumps(body), headers)
            response = connection.getresponse()
            first_token, last, events = None, b"", []
            for line in response:
                if text_marker in line:
                    first_token = first_token or time.perf_counter() - started
                    events.append(line)
                if b'"completion_tokens"' in line or b'{"error"' in line:
                    last = line
            total = time.perf_counter() - started
        except (OSError, http.client.HTTPException) as error:
            raise ApplianceError(f"{self.url} stopped answering: {error}") from error
        finally:
            connection.close()
        if not (usage := json.loads(last.removeprefix(b"data:") or b"{}").get("usage")):
            raise ApplianceError(f"{self.url} answered {response.status}: {last.decode().strip()}")
        return Timing(first_token or total, total, usage["prompt_tokens"], usage["completion_tokens"], events)
