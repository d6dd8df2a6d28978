from collections.abc import Mapping
from typing import Any

import httpx


class TenantryError(Exception):
    """A failed call or job. `code` is the API's, or `network`, `job_failed` or `timeout`."""

    def __init__(
        self,
        message: str,
        code: str = "internal_error",
        body: Mapping[str, Any] | None = None,
        status: int = 0,
        request_id: str | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code
        self.body: Mapping[str, Any] = body or {}
        self.status = status
        self.request_id = request_id
        self.reason: str | None = self.body.get("reason")
        self.sqlstate: str | None = self.body.get("sqlstate")


def error_from(response: httpx.Response) -> TenantryError:
    """Reads a failure of either API, or of something in front of them."""
    try:
        body = dict(response.json())
        code, message = (body["error"], body["message"]) if "message" in body else (body["code"], body["error"])
    except (KeyError, TypeError, ValueError):
        body, code = {}, "unavailable" if response.status_code >= 502 else "internal_error"
        message = f"{response.url} answered {response.status_code}, and not as Tenantry does; check the URL."
    return TenantryError(message, code, body, response.status_code, response.headers.get("x-request-id"))


def network_error(url: str, cause: httpx.TransportError) -> TenantryError:
    advice = " To trust its certificate, pass its ca.pem as ca_file." if "CERTIFICATE_VERIFY" in str(cause) else ""
    error = TenantryError(
        f"No answer from Tenantry at {url} ({str(cause) or type(cause).__name__}).{advice}", "network"
    )
    error.__cause__ = cause
    return error
