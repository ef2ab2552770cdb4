"""The app's only way to the server."""

import json
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import httpx2
import msgspec

Json = dict[str, Any]  # what the app sends
T = TypeVar("T")


class ApiError(Exception):
    def __init__(self, message: str, status: int = 0, code: str = "", param: str = "") -> None:
        super().__init__(message)
        self.status = status  # 0 when the server did not answer
        self.code = code
        self.param = param


def _error_in(body: Any, status: int) -> ApiError:
    error = body.get("error") if isinstance(body, dict) else None
    if not isinstance(error, dict):
        return ApiError(f"The server answered {status}. Is it an appliance?", status)
    return ApiError(str(error.get("message")), status, str(error.get("code")), str(error.get("param") or ""))


class Client:
    def __init__(
        self, url: str, key: str, verify: ssl.SSLContext | bool = True, headers: Mapping[str, str] = {}
    ) -> None:
        self.url = url
        self._http = httpx2.AsyncClient(
            base_url=url,
            headers={"authorization": f"Bearer {key}", **headers},
            verify=verify,
            trust_env=False,
        )

    @asynccontextmanager
    async def _open(
        self, method: str, path: str, patience: float | None, **options: Any
    ) -> AsyncIterator[httpx2.Response]:
        try:
            async with self._http.stream(
                method, path, timeout=httpx2.Timeout(patience, connect=5), **options
            ) as response:
                if response.is_error:
                    await response.aread()
                    is_json = "json" in response.headers.get("content-type", "")
                    raise _error_in(response.json() if is_json else None, response.status_code)
                yield response
        except (httpx2.HTTPError, ValueError) as error:
            raise ApiError(f"No answer from {self.url}.") from error

    async def call(
        self, method: str, path: str, body: object = None, patience: float | None = None, **query: str
    ) -> bytes:
        async with self._open(
            method, path, patience, json=msgspec.to_builtins(body), params=query
        ) as response:
            return await response.aread()

    async def get(self, path: str, shape: type[T], patience: float | None = None, **query: str) -> T:
        return self._decoded(await self.call("GET", path, None, patience, **query), shape)

    async def post(self, path: str, shape: type[T], body: object = None) -> T:
        return self._decoded(await self.call("POST", path, body), shape)

    def _decoded(self, answer: bytes | str, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(answer, type=shape)
        except msgspec.DecodeError as error:
            raise ApiError(f"This app cannot read the answer from {self.url}: {error}.", 502) from error

    async def events(
        self, method: str, path: str, shape: type[T], body: object = None, patience: float | None = None
    ) -> AsyncGenerator[T]:
        """`patience` is how many seconds of silence mean that the server has gone."""
        async with self._open(method, path, patience, json=msgspec.to_builtins(body)) as response:
            async for event in httpx2.EventSource(response):
                if event.data == "[DONE]":
                    return
                if "error" in (data := json.loads(event.data)):
                    raise _error_in(data, 502)
                yield self._decoded(event.data, shape)
        raise ApiError(f"Lost the connection to {self.url}.")

    async def close(self) -> None:
        await self._http.aclose()
