"""The admin API's replies. They are plain dicts, and may hold more than is named here."""

from typing import Any, Literal, NotRequired, TypedDict


class Connection(TypedDict):
    host: str
    port: int
    database: str
    user: str
    password: str


class TenantConnection(Connection):
    connection_string: str
    direct_connection_string: str


class Workspace(TypedDict):
    name: str
    mode: Literal["tenant", "control"]
    database: str
    created_at: str
    version: NotRequired[str]
    undeployed_changes: NotRequired[int]
    schema: NotRequired[list[str]]
    settings: NotRequired[dict[str, Any]]
    connection: NotRequired[Connection]
    connection_string: NotRequired[str]
    direct_connection_string: NotRequired[str]


class Change(TypedDict):
    id: str
    statement: str
    created_at: str
    warnings: NotRequired[list[str]]


class Diff(TypedDict):
    digest: str
    changes: list[Change]
    data_steps: list[Change]
    warnings: list[str]


class TenantDatabase(TypedDict):
    blueprint: str
    database_type: str
    version: str
    isolation_level: Literal[1, 2]
    region: str
    held: bool
    connection: NotRequired[TenantConnection]


class Tenant(TypedDict):
    tenant_id: str
    status: str
    databases: list[TenantDatabase]
    size_bytes: int | None
    created_at: str
    last_error: NotRequired[str]


class Deployment(TypedDict):
    job_id: str
    blueprint_id: str
    version: str
    status: Literal["pending", "running", "completed", "failed", "cancelled"]
    progress: float
    total_tenants: int
    completed_tenants: int
    failed_tenants: int
    warnings: list[str]
    created_at: str
    errors: NotRequired[list[str]]
