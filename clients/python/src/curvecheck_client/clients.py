"""The blocking client and the asyncio one. Both do what `Operations` says."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from curvecheck_client.common.connection import Connection, finished, http_settings
from curvecheck_client.operations import Operations

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    operation: Callable[Concatenate[Operations, P], Coroutine[Any, Any, T]],
) -> "Callable[Concatenate[Client, P], T]":
    @functools.wraps(operation)
    def method(self: "Client", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return finished(operation(self._operations, *arguments, **keywords))

    return method


class Client:
    """A curvecheck service.

    `url` and `key` default to CURVECHECK_URL and CURVECHECK_API_KEY. A call is repeated for up to
    `retry_seconds` while the service is away or busy, and never makes a job twice. Other keywords,
    such as `verify`, go to httpx.
    """

    def __init__(
        self,
        url: str | None = None,
        key: str | None = None,
        *,
        retry_seconds: float = 120,
        **more: Any,
    ) -> None:
        connection = Connection(http_settings(url, key, more), retry_seconds, blocks=True)
        self._operations = Operations(connection)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    run = _blocking(Operations.run)
    mixed_model = _blocking(Operations.mixed_model)
    dropout_sensitivity = _blocking(Operations.dropout_sensitivity)
    effect_curves = _blocking(Operations.effect_curves)
    checkup = _blocking(Operations.checkup)
    screen = _blocking(Operations.screen)
    study = _blocking(Operations.study)
    run_many = _blocking(Operations.run_many)
    upload = _blocking(Operations.upload)
    submit = _blocking(Operations.submit)
    wait = _blocking(Operations.wait)
    job = _blocking(Operations.job)
    jobs = _blocking(Operations.jobs)
    datasets = _blocking(Operations.datasets)
    cancel = _blocking(Operations.cancel)
    delete = _blocking(Operations.delete)
    report = _blocking(Operations.report)
    tests = _blocking(Operations.tests)
    close = _blocking(Operations.close)


class AsyncClient(Operations):
    """`Client` for asyncio. Cancelling a task leaves its job running on the service."""

    def __init__(
        self,
        url: str | None = None,
        key: str | None = None,
        *,
        retry_seconds: float = 120,
        **more: Any,
    ) -> None:
        super().__init__(Connection(http_settings(url, key, more), retry_seconds, blocks=False))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
