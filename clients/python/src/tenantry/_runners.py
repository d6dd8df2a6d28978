"""Takes an operation's steps, blocking or with `await`, and makes methods of operations."""

import asyncio
import inspect
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Generator, Iterator
from contextlib import aclosing, closing
from dataclasses import dataclass
from functools import update_wrapper
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, get_args

import httpx

from ._errors import TenantryError
from ._steps import Endpoint, Reader, Send, Sleep, Steps

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")


@dataclass
class Items(Generic[T]):
    """Part of a sequence: what is at hand, then what a download brings, then what further steps give."""

    ready: list[T]
    download: tuple[httpx.Response, Reader[T]] | None = None
    more: "Steps[Items[T]] | None" = None


def _broken_off(reader: Reader[object]) -> TenantryError:
    return reader.failure() or TenantryError("The download broke off before its end; run it again.", "network")


class Blocking(Endpoint):
    def _connect(self, verify: ssl.SSLContext | bool) -> None:
        self._http = httpx.Client(verify=verify)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, steps: Steps[T]) -> T:
        outcome: object = None
        while True:
            try:
                step = steps.send(outcome)
            except StopIteration as done:
                result: T = done.value
                return result
            outcome = self._take(step)

    def _take(self, step: Send | Sleep) -> object:
        if isinstance(step, Sleep):
            time.sleep(step.seconds)
            return None
        try:
            response = self._http.send(step.request, stream=step.stream)
            if not response.is_success:
                response.read()
            return response
        except httpx.TransportError as error:
            return error

    def _iterate(self, steps: Steps[Items[T]] | None) -> Generator[T, None, None]:
        while steps:
            items = self._run(steps)
            yield from items.ready
            if items.download:
                response, reader = items.download
                try:
                    with closing(response):
                        for chunk in response.iter_bytes():
                            yield from reader.feed(chunk)
                except httpx.TransportError as error:
                    raise _broken_off(reader) from error
                yield from reader.end()
            steps = items.more


class Awaiting(Endpoint):
    def _connect(self, verify: ssl.SSLContext | bool) -> None:
        self._http = httpx.AsyncClient(verify=verify)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _run(self, steps: Steps[T]) -> T:
        outcome: object = None
        while True:
            try:
                step = steps.send(outcome)
            except StopIteration as done:
                result: T = done.value
                return result
            outcome = await self._take(step)

    async def _take(self, step: Send | Sleep) -> object:
        if isinstance(step, Sleep):
            await asyncio.sleep(step.seconds)
            return None
        try:
            response = await self._http.send(step.request, stream=step.stream)
            if not response.is_success:
                await response.aread()
            return response
        except httpx.TransportError as error:
            return error

    async def _iterate(self, steps: Steps[Items[T]] | None) -> AsyncGenerator[T, None]:
        while steps:
            items = await self._run(steps)
            for item in items.ready:
                yield item
            if items.download:
                response, reader = items.download
                try:
                    async with aclosing(response):
                        async for chunk in response.aiter_bytes():
                            for item in reader.feed(chunk):
                                yield item
                except httpx.TransportError as error:
                    raise _broken_off(reader) from error
                for item in reader.end():
                    yield item
            steps = items.more


def _method_of(operation: Callable[..., Any], iterator: Any = None) -> Callable[[F], F]:
    """Has help() show the operation as it is called: without its endpoint, and with what its steps end in."""
    signature = inspect.signature(operation)
    _, *arguments = signature.parameters.values()
    result = get_args(signature.return_annotation)[-1]
    shown = inspect.Signature(
        [inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY), *arguments],
        return_annotation=iterator[get_args(result)] if iterator else result,
    )

    def describe(method: F) -> F:
        update_wrapper(method, operation, assigned=("__name__", "__qualname__", "__doc__"))
        vars(method)["__signature__"] = shown
        return method

    return describe


def blocking(operation: Callable[Concatenate[Any, P], Steps[T]]) -> Callable[Concatenate[Any, P], T]:
    @_method_of(operation)
    def method(self: Blocking, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(operation(self, *args, **kwargs))

    return method


def iterating(
    operation: Callable[Concatenate[Any, P], Steps[Items[T]]],
) -> Callable[Concatenate[Any, P], Generator[T, None, None]]:
    @_method_of(operation, Iterator)
    def method(self: Blocking, /, *args: P.args, **kwargs: P.kwargs) -> Generator[T, None, None]:
        return self._iterate(operation(self, *args, **kwargs))

    return method


def awaiting(
    operation: Callable[Concatenate[Any, P], Steps[T]],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]:
    @_method_of(operation)
    async def method(self: Awaiting, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(operation(self, *args, **kwargs))

    return method


def async_iterating(
    operation: Callable[Concatenate[Any, P], Steps[Items[T]]],
) -> Callable[Concatenate[Any, P], AsyncGenerator[T, None]]:
    @_method_of(operation, AsyncIterator)
    def method(self: Awaiting, /, *args: P.args, **kwargs: P.kwargs) -> AsyncGenerator[T, None]:
        return self._iterate(operation(self, *args, **kwargs))

    return method
