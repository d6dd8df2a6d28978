"""A client for Tenantry: `Client` for the Data API and `Admin` for the admin API, each with an async twin."""

from ._admin import Admin, AsyncAdmin
from ._data import AsyncClient, Client
from ._errors import TenantryError
from ._resources import Deployment, Diff, Tenant, Workspace
from ._results import Column, Result

__all__ = [
    "Admin",
    "AsyncAdmin",
    "AsyncClient",
    "Client",
    "Column",
    "Deployment",
    "Diff",
    "Result",
    "Tenant",
    "TenantryError",
    "Workspace",
]
