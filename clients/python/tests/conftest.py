"""These tests need a running Tenantry, named by TENANTRY_URL, and a new account's key in TENANTRY_API_KEY."""

import os
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import httpx
import pytest

from tenantry import Admin, Client


@pytest.fixture(scope="session")
def admin() -> Iterator[Admin]:
    with Admin() as admin:
        admin.create_workspace("shop")
        admin.query_workspace("shop", "CREATE TABLE item (id int PRIMARY KEY, note text)")
        admin.create_tenant("acme", "shop")
        yield admin


@pytest.fixture(scope="session")
def token(admin: Admin) -> str:
    fields = {
        "name": "tests",
        "scopes": ["query:admin", "data:export"],
        "branches": ["*"],
        "tenants": ["*"],
        "allow_literals": True,
        "rate_limit": {"requests_per_minute": 10_000},
    }
    project = admin.request("GET", "/whoami")["project_id"]
    return str(admin.request("POST", f"/projects/{project}/data-api/tokens", fields)["token"])


@pytest.fixture(scope="session")
def db(token: str) -> Iterator[Client]:
    with Client(token=token, branch="main") as db:
        yield db


class Relay(ThreadingHTTPServer):
    """Stands before Tenantry. For each of `faults` in turn it loses a reply (`None`), or refuses with a Retry-After."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.faults: list[tuple[int, int] | None] = []
        self.seen: list[tuple[float, str | None]] = []


class _Handler(BaseHTTPRequestHandler):
    server: Relay

    def do_GET(self) -> None:
        self.server.seen.append((time.monotonic(), self.headers["idempotency-key"]))
        body = self.rfile.read(int(self.headers["content-length"] or 0))
        fault = self.server.faults.pop(0) if self.server.faults else ()
        if fault:
            reply = httpx.Response(fault[0], headers={"retry-after": str(fault[1])})
        else:
            url = os.environ["TENANTRY_URL"] + self.path
            reply = httpx.request(self.command, url, headers=dict(self.headers), content=body, timeout=120)
        if fault is None:
            return
        self.send_response(reply.status_code)
        self.send_header("retry-after", reply.headers.get("retry-after", ""))
        self.end_headers()
        self.wfile.write(reply.content)

    do_POST = do_GET

    def log_message(self, *_: Any) -> None:
        pass


@pytest.fixture
def relay() -> Iterator[Relay]:
    with Relay() as relay:
        threading.Thread(target=relay.serve_forever, args=(0.01,)).start()
        yield relay
        relay.shutdown()
