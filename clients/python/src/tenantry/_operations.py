"""What `Admin` and `AsyncAdmin` can do."""

import time
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, cast
from urllib.parse import quote
from uuid import uuid4

from ._engines import READERS, for_engine, is_plain
from ._errors import TenantryError
from ._resources import Deployment, Diff, Tenant, Workspace
from ._results import Params, Result, Row, RowStream, result_of, row_reader, statement
from ._runners import Items
from ._steps import Endpoint, Sleep, Steps, without_none

_BUSY_TENANT = ("provisioning", "syncing", "migrating", "restoring", "recovering")
#: A job survives a restart of its node, and so does the wait for it.
_OUTAGE_PATIENCE_SECONDS = 60


def _path(folder: str, name: str, rest: str = "") -> str:
    # A URL resolves such a name away, and would then mean something else.
    if name in ("", ".", ".."):
        raise TenantryError(f'Nothing in {folder} has the name "{name}"; check it.', "not_found")
    return f"/{folder}/{quote(name, safe='')}{rest}"


def _change(api: Endpoint, path: str, body: Mapping[str, Any] | None = None, key: str | None = None) -> Steps[Any]:
    """A POST that runs once, however often it is sent."""
    return api._call("POST", path, without_none(body or {}), idempotency_key=key or str(uuid4()))


def _pages(api: Endpoint, path: str, field: str, query: Mapping[str, Any]) -> Steps[Items[Any]]:
    page = yield from api._call("GET", path, None, query)
    cursor = page["pagination"]["cursor"]
    return Items(page[field], more=_pages(api, path, field, {**query, "cursor": cursor}) if cursor else None)


def _poll(api: Endpoint, path: str, busy: Container[str], timeout: float | None) -> Steps[Any]:
    started = answered = time.monotonic()
    state, pause = None, 0.05
    while True:
        try:
            state = yield from api._call("GET", path)
            answered = time.monotonic()
            if state["status"] not in busy:
                return state
        except TenantryError as error:
            is_passing = error.code in ("network", "unavailable", "rate_limited")
            if not is_passing or time.monotonic() - answered > _OUTAGE_PATIENCE_SECONDS:
                raise
        if timeout is not None and time.monotonic() - started >= timeout:
            raise TenantryError(f"{path} has not finished in {timeout} s; it goes on.", "timeout", state)
        yield Sleep(pause)
        pause = min(pause * 1.3, 1)


def request(
    api: Endpoint,
    method: str,
    path: str,
    body: Mapping[str, Any] | None = None,
    *,
    query: Mapping[str, Any] | None = None,
    idempotency_key: str | None = None,
) -> Steps[dict[str, Any]]:
    """Any other route, such as `request("POST", "/tenants/acme/backup")`."""
    return api._call(method.upper(), path, body, query, idempotency_key=idempotency_key)


def list_workspaces(api: Endpoint, *, page_size: int | None = None) -> Steps[Items[Workspace]]:
    return _pages(api, "/workspaces", "workspaces", {"limit": page_size})


def get_workspace(api: Endpoint, name: str) -> Steps[Workspace]:
    return api._call("GET", _path("workspaces", name))


def create_workspace(
    api: Endpoint,
    name: str,
    *,
    database: Literal["PostgreSQL", "MySQL", "MongoDB", "Redis"] = "PostgreSQL",
    mode: Literal["tenant", "control"] = "tenant",
    idempotency_key: str | None = None,
) -> Steps[Workspace]:
    return _change(api, "/workspaces", {"name": name, "database": database, "mode": mode}, idempotency_key)


def delete_workspace(api: Endpoint, name: str) -> Steps[None]:
    yield from api._call("DELETE", _path("workspaces", name))


def get_diff(api: Endpoint, workspace: str) -> Steps[Diff]:
    return api._call("GET", _path("workspaces", workspace, "/diff"))


def query_workspace(api: Endpoint, workspace: str, query: str, params: Params = None) -> Steps[Result]:
    """A result over the limits is cut, and marked `truncated`."""
    body = statement(query, params)
    if not is_plain(body):
        body["params"] = for_engine((yield from get_workspace(api, workspace))["database"], body["params"])
    return result_of((yield from api._call("POST", _path("workspaces", workspace, "/queries"), body)))


def list_tenants(
    api: Endpoint,
    *,
    blueprint: str | None = None,
    status: str | None = None,
    search: str | None = None,
    include_deleted: bool = False,
    page_size: int | None = None,
) -> Steps[Items[Tenant]]:
    filters = {"blueprint": blueprint, "status": status, "search": search, "include_deleted": include_deleted}
    return _pages(api, "/tenants", "tenants", {**filters, "limit": page_size})


def get_tenant(api: Endpoint, tenant_id: str) -> Steps[Tenant]:
    return api._call("GET", _path("tenants", tenant_id))


def create_tenant(
    api: Endpoint,
    tenant_id: str,
    blueprint: str | Sequence[str],
    *,
    isolation_level: Literal[1, 2] = 1,
    region: str | None = None,
    wait: bool = True,
    idempotency_key: str | None = None,
) -> Steps[Tenant]:
    """Gives it a database of each blueprint, and by default waits until they are ready."""
    names = [blueprint] if isinstance(blueprint, str) else blueprint
    databases = [{"blueprint": name, "isolation_level": isolation_level, "region": region} for name in names]
    tenant: Tenant = yield from _change(
        api, "/tenants", {"tenant_id": tenant_id, "databases": databases}, idempotency_key
    )
    return (yield from wait_for_tenant(api, tenant_id)) if wait and tenant["status"] != "ready" else tenant


def wait_for_tenant(api: Endpoint, tenant_id: str, *, timeout: float | None = None) -> Steps[Tenant]:
    """Waits until its provisioning, move, rollback or recovery has ended, and raises if that failed."""
    tenant = yield from _poll(api, _path("tenants", tenant_id), _BUSY_TENANT, timeout)
    if tenant["status"] == "failed" or tenant.get("last_error"):
        raise TenantryError(
            f'Tenant "{tenant_id}" is {tenant["status"]}: {tenant.get("last_error")}', "job_failed", tenant
        )
    return cast(Tenant, tenant)


def suspend_tenant(api: Endpoint, tenant_id: str) -> Steps[None]:
    yield from _change(api, _path("tenants", tenant_id, "/suspend"))


def resume_tenant(api: Endpoint, tenant_id: str) -> Steps[None]:
    yield from _change(api, _path("tenants", tenant_id, "/resume"))


def delete_tenant(api: Endpoint, tenant_id: str, *, hard: bool = False) -> Steps[None]:
    """To the trash, or with `hard` for good."""
    yield from api._call("DELETE", _path("tenants", tenant_id), None, {"hard": hard})


def restore_tenant(api: Endpoint, tenant_id: str) -> Steps[None]:
    """Back from the trash."""
    yield from _change(api, _path("tenants", tenant_id, "/restore"))


def query_tenant(api: Endpoint, tenant_id: str, blueprint: str, query: str, params: Params = None) -> Steps[Result]:
    """A result over the limits is cut, and marked `truncated`."""
    return result_of((yield from _ask_tenant(api, tenant_id, blueprint, statement(query, params))))


def _ask_tenant(api: Endpoint, tenant_id: str, blueprint: str, body: dict[str, object]) -> Steps[Any]:
    if not is_plain(body):
        body["params"] = for_engine((yield from _engine_of(api, tenant_id, blueprint)), body["params"])
    body["blueprint"] = blueprint
    return (yield from api._call("POST", _path("tenants", tenant_id, "/query"), body))


def _engine_of(api: Endpoint, tenant_id: str, blueprint: str) -> Steps[str]:
    """Empty if it has no such database, which the query's own error then says."""
    databases = (yield from get_tenant(api, tenant_id))["databases"]
    return next((each["database_type"] for each in databases if each["blueprint"] == blueprint.strip().lower()), "")


def export_tenant(
    api: Endpoint, tenant_id: str, blueprint: str, query: str, params: Params = None
) -> Steps[Items[Row]]:
    """Every row of a query. A large result is stored on the server, and deleted once it has been read."""
    reply = yield from _ask_tenant(api, tenant_id, blueprint, statement(query, params, overflow="url"))
    result = result_of(reply)
    if "result_url" not in reply:
        # Redis's reply, item by item, as a stored one would give it.
        values = result.value if isinstance(result.value, list) else [result.value]
        return Items(values if "value" in reply["result"] else result.rows)
    # Only its path, so that the key goes to no other address.
    path = "/projects/" + reply["result_url"].partition("/projects/")[2]
    engine = "" if result.columns else (yield from _engine_of(api, tenant_id, blueprint))
    response = yield from api._send("GET", path, stream=True)
    return Items([], (response, RowStream(READERS.get(engine) or row_reader(reply))), _discard(api, path))


def _discard(api: Endpoint, path: str) -> Steps[Items[Row]]:
    # It expires anyway, and the rows have all come.
    with suppress(TenantryError):
        yield from api._call("DELETE", path)
    return Items([])


def deploy(
    api: Endpoint,
    blueprint: str,
    *,
    version: str | None = None,
    tenant_ids: Sequence[str] | None = None,
    canary: int | None = None,
    max_failures: int | None = None,
    dry_run: bool = False,
    expected_digest: str | None = None,
    data_steps: Literal["keep", "dismiss"] | None = None,
    transactions: Literal["single", "as_written"] | None = None,
    backup: bool | None = None,
    wait: bool = True,
    idempotency_key: str | None = None,
) -> Steps[Deployment]:
    """Without `version`, it first seals what is pending. By default it waits, and raises unless it completes."""
    # To the API an empty list means all tenants, which one who has filtered a list does not expect.
    if tenant_ids is not None and (isinstance(tenant_ids, str) or not tenant_ids):
        raise ValueError("tenant_ids must be a list of at least one tenant; leave it out to deploy to all.")
    body = {
        "blueprint_id": blueprint,
        "version": version,
        "tenant_ids": tenant_ids and list(tenant_ids),
        "canary": canary,
        "max_failures": max_failures,
        "dry_run": dry_run,
        "expected_digest": expected_digest,
        "data_steps": data_steps,
        "transactions": transactions,
        "backup": backup,
    }
    deployment: Deployment = (yield from _change(api, "/deployments", body, idempotency_key))["deployment"]
    return (yield from wait_for_deployment(api, deployment["job_id"])) if wait else deployment


def wait_for_deployment(api: Endpoint, job_id: str, *, timeout: float | None = None) -> Steps[Deployment]:
    """Waits until it has ended, and raises unless it completed."""
    job = yield from _poll(api, _path("deployments", job_id), ("pending", "running"), timeout)
    if job["status"] != "completed":
        causes = " ".join(job.get("errors", ())[:3])
        raise TenantryError(f"Deployment {job_id} ended as {job['status']}. {causes}".strip(), "job_failed", job)
    return cast(Deployment, job)


def list_deployments(
    api: Endpoint, *, blueprint: str | None = None, page_size: int | None = None
) -> Steps[Items[Deployment]]:
    """Newest first."""
    return _pages(api, "/deployments", "jobs", {"blueprint_id": blueprint, "limit": page_size})


def get_deployment(api: Endpoint, job_id: str) -> Steps[Deployment]:
    return api._call("GET", _path("deployments", job_id))


def retry_deployment(api: Endpoint, job_id: str) -> Steps[None]:
    """Tries the tenants that failed again."""
    yield from _change(api, _path("deployments", job_id, "/retry"))


def cancel_deployment(api: Endpoint, job_id: str) -> Steps[None]:
    yield from _change(api, _path("deployments", job_id, "/cancel"))
