import os
from collections.abc import Iterable
from typing import Literal

from ._results import ByteStream, Params, Result, Row, RowStream, result_of, statement
from ._runners import Awaiting, Blocking, Items, async_iterating, awaiting, blocking, iterating
from ._steps import Endpoint, Steps, setting

_NOT_STATEMENTS = "A transaction is a list of statements, each SQL or SQL with a list of params: [sql, (sql, [1, 2])]."


class _Data(Endpoint):
    def __init__(
        self,
        token: str | None = None,
        *,
        branch: str | None = None,
        tenant: str | None = None,
        blueprint: str | None = None,
        url: str | None = None,
        retries: int = 3,
        timeout: float | None = 300,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        """Queries go to a branch, by default `main`, or to the database that a tenant has of a blueprint."""
        # A tenant that is empty by mistake must not fall back to the main branch.
        names_tenant = tenant is not None or blueprint is not None
        if branch == "" or (names_tenant and not (tenant and blueprint and branch is None)):
            raise ValueError("Pass either branch=, or tenant= and blueprint=.")
        place = {"x-branch": branch, "x-tenant": tenant, "x-blueprint": blueprint}
        super().__init__(url, setting(token, "token", "TENANTRY_DATA_TOKEN"), place, retries, timeout, ca_file)


def query(api: Endpoint, sql: str, params: Params = None) -> Steps[Result]:
    """Runs one statement, with $1, $2… for `params`. One that may have run is never sent twice."""
    return result_of((yield from api._call("POST", "/query", statement(sql, params))))


def transaction(api: Endpoint, statements: Iterable[str | tuple[str, Params]]) -> Steps[list[Result]]:
    """All statements take effect, or none. Each is SQL, or SQL and its parameters."""
    if isinstance(statements, str):
        raise TypeError(_NOT_STATEMENTS)
    reply = yield from api._call("POST", "/query", {"queries": [_statement_of(one) for one in statements]})
    return [result_of(result) for result in reply["results"]]


def _statement_of(given: object) -> dict[str, object]:
    match given:
        case str():
            return statement(given, None)
        case (str() as sql, None | [*_] as params):
            return statement(sql, params)
    raise TypeError(_NOT_STATEMENTS)


def export(api: Endpoint, sql: str, params: Params = None) -> Steps[Items[Row]]:
    """Every row, with no limit on their number, as they arrive. It raises if the export breaks off."""
    body = statement(sql, params, with_columns=True)
    response = yield from api._send("POST", "/export", body, repeatable=True, stream=True)
    return Items([], (response, RowStream()))


def export_bytes(
    api: Endpoint, sql: str, params: Params = None, *, format: Literal["csv", "ndjson"] = "csv", raw: bool = False
) -> Steps[Items[bytes]]:
    """The same as the pieces of a file. With `raw`, CSV cells that look like formulas stay as they are."""
    body = statement(sql, params, format=format, raw=raw)
    response = yield from api._send("POST", "/export", body, repeatable=True, stream=True)
    return Items([], (response, ByteStream()))


class Client(_Data, Blocking):
    """The Data API."""

    query = blocking(query)
    transaction = blocking(transaction)
    export = iterating(export)
    export_bytes = iterating(export_bytes)


class AsyncClient(_Data, Awaiting):
    """The Data API, for asyncio."""

    query = awaiting(query)
    transaction = awaiting(transaction)
    export = async_iterating(export)
    export_bytes = async_iterating(export_bytes)
