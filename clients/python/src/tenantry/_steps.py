"""Every operation is written once, as a generator of steps. `_runners` takes them, with or without `await`."""

import os
import random
import re
import ssl
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import httpx

from ._errors import TenantryError, error_from, network_error
from ._values import encode, parse

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

#: A longer Retry-After is the caller's to wait out. A token's rate limit never asks for more.
LONGEST_PAUSE_SECONDS = 60
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)


@dataclass
class Send:
    """Answered with the response, or with why there is none. With `stream`, a success is left unread."""

    request: httpx.Request
    stream: bool


@dataclass
class Sleep:
    seconds: float


Steps = Generator[Send | Sleep, Any, T]


class Reader(Protocol[T_co]):
    """Turns a body's bytes into items."""

    def feed(self, chunk: bytes) -> Iterator[T_co]: ...
    def end(self) -> Iterator[T_co]: ...
    def failure(self) -> TenantryError | None: ...


def setting(given: str | None, argument: str, variable: str) -> str:
    value = (os.environ.get(variable, "") if given is None else given).strip()
    # The value stays out of the message, since it may be a secret.
    if not re.fullmatch(r"[!-~]+", value):
        raise ValueError(f"Pass {argument}=, or set {variable}, with no spaces inside it.")
    return value


class Endpoint(ABC):
    """Where requests go and as whom, and when they are sent again."""

    def __init__(
        self,
        url: str | None,
        credential: str,
        headers: Mapping[str, str | None],
        retries: int,
        timeout: float | None,
        ca_file: str | os.PathLike[str] | None,
    ) -> None:
        self._url = setting(url, "url", "TENANTRY_URL").rstrip("/").removesuffix("/v1")
        if not re.match(r"https?://", self._url, re.IGNORECASE):
            raise ValueError("The URL must be that of the admin port, such as http://localhost:4060.")
        given: dict[str, str | None] = {
            **headers,
            "authorization": f"Bearer {credential}",
            "content-type": "application/json",
        }
        self._headers = {name.encode(): value.encode() for name, value in given.items() if value is not None}
        self._retries = retries
        self._timeout = httpx.Timeout(timeout, connect=10)
        self._connect(ssl.create_default_context(cafile=ca_file) if ca_file else True)

    @abstractmethod
    def _connect(self, verify: ssl.SSLContext | bool) -> None: ...

    def _send(
        self,
        method: str,
        path: str,
        body: object = None,
        query: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | None = None,
        repeatable: bool = False,
        stream: bool = False,
    ) -> Steps[httpx.Response]:
        """A request that never ran is always sent again; one that may have run, only if that is harmless."""
        keyed = {} if idempotency_key is None else {b"idempotency-key": idempotency_key.encode()}
        request = httpx.Request(
            method,
            f"{self._url}/v1{path}",
            params=without_none(query or {}) or None,
            headers={**self._headers, **keyed},
            content=None if body is None else encode(body).encode(),
            extensions={"timeout": self._timeout.as_dict()},
        )
        harmless = repeatable or method == "GET" or bool(keyed)
        retry = 0
        while True:
            outcome: httpx.Response | httpx.TransportError = yield Send(request, stream)
            if isinstance(outcome, httpx.TransportError):
                error, asked, never_ran = network_error(self._url, outcome), "", isinstance(outcome, _NEVER_SENT)
            elif outcome.is_success:
                return outcome
            else:
                error, asked = error_from(outcome), outcome.headers.get("retry-after", "")
                never_ran = error.status == 429 or error.reason == "request_in_progress"
            pause = int(asked) if asked.isdecimal() else min(0.1 * 2**retry, 5) * (1 + random.random())
            is_safe = never_ran or (harmless and error.code in ("network", "unavailable"))
            if not is_safe or retry >= self._retries or pause > LONGEST_PAUSE_SECONDS:
                raise error
            yield Sleep(pause)
            retry += 1

    def _call(
        self,
        method: str,
        path: str,
        body: object = None,
        query: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | None = None,
    ) -> Steps[Any]:
        response = yield from self._send(method, path, body, query, idempotency_key=idempotency_key)
        try:
            return parse(response.content)
        except ValueError:
            raise error_from(response) from None


def without_none(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
