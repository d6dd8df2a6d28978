import os

from . import _operations as operations
from ._runners import Awaiting, Blocking, async_iterating, awaiting, blocking, iterating
from ._steps import Endpoint, setting


class _Admin(Endpoint):
    def __init__(
        self,
        api_key: str | None = None,
        *,
        project: str | None = None,
        url: str | None = None,
        retries: int = 3,
        timeout: float | None = 300,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        """`project` is an id, slug or name, for an organization's key. A project's key always acts on its own."""
        key = setting(api_key, "api_key", "TENANTRY_API_KEY")
        super().__init__(url, key, {"x-project-id": project}, retries, timeout, ca_file)


class Admin(_Admin, Blocking):
    """The admin API."""

    request = blocking(operations.request)
    list_workspaces = iterating(operations.list_workspaces)
    get_workspace = blocking(operations.get_workspace)
    create_workspace = blocking(operations.create_workspace)
    delete_workspace = blocking(operations.delete_workspace)
    get_diff = blocking(operations.get_diff)
    query_workspace = blocking(operations.query_workspace)
    list_tenants = iterating(operations.list_tenants)
    get_tenant = blocking(operations.get_tenant)
    create_tenant = blocking(operations.create_tenant)
    wait_for_tenant = blocking(operations.wait_for_tenant)
    suspend_tenant = blocking(operations.suspend_tenant)
    resume_tenant = blocking(operations.resume_tenant)
    delete_tenant = blocking(operations.delete_tenant)
    restore_tenant = blocking(operations.restore_tenant)
    query_tenant = blocking(operations.query_tenant)
    export_tenant = iterating(operations.export_tenant)
    deploy = blocking(operations.deploy)
    wait_for_deployment = blocking(operations.wait_for_deployment)
    list_deployments = iterating(operations.list_deployments)
    get_deployment = blocking(operations.get_deployment)
    retry_deployment = blocking(operations.retry_deployment)
    cancel_deployment = blocking(operations.cancel_deployment)


class AsyncAdmin(_Admin, Awaiting):
    """The admin API, for asyncio."""

    request = awaiting(operations.request)
    list_workspaces = async_iterating(operations.list_workspaces)
    get_workspace = awaiting(operations.get_workspace)
    create_workspace = awaiting(operations.create_workspace)
    delete_workspace = awaiting(operations.delete_workspace)
    get_diff = awaiting(operations.get_diff)
    query_workspace = awaiting(operations.query_workspace)
    list_tenants = async_iterating(operations.list_tenants)
    get_tenant = awaiting(operations.get_tenant)
    create_tenant = awaiting(operations.create_tenant)
    wait_for_tenant = awaiting(operations.wait_for_tenant)
    suspend_tenant = awaiting(operations.suspend_tenant)
    resume_tenant = awaiting(operations.resume_tenant)
    delete_tenant = awaiting(operations.delete_tenant)
    restore_tenant = awaiting(operations.restore_tenant)
    query_tenant = awaiting(operations.query_tenant)
    export_tenant = async_iterating(operations.export_tenant)
    deploy = awaiting(operations.deploy)
    wait_for_deployment = awaiting(operations.wait_for_deployment)
    list_deployments = async_iterating(operations.list_deployments)
    get_deployment = awaiting(operations.get_deployment)
    retry_deployment = awaiting(operations.retry_deployment)
    cancel_deployment = awaiting(operations.cancel_deployment)
