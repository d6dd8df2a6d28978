"""Run by name, on a Tenantry whose workspaces `mongodb`, `mysql` and `redis` each have a tenant `of-<workspace>`."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import uuid4

import pytest

from tenantry import Admin

RAW = b"\x00\xff"


def test_mongodb() -> None:
    values = {
        "date": datetime(2024, 2, 29, 23, 30, 0, 5000, timezone(timedelta(hours=-5))),
        "binData": RAW,
        "decimal": Decimal("19.990"),
        "long": 2**63 - 1,
        "double": float("-inf"),
        "object": {"id": uuid4(), "early": [datetime(1900, 1, 1, tzinfo=UTC)]},
    }
    query = "{ aggregate: 1, cursor: {}, pipeline: [{ $documents: [{ value: $1, kind: { $type: [$1] } }] }] }"
    with Admin() as admin:
        for kind, value in values.items():
            wanted = [{"value": value, "kind": kind}]
            assert admin.query_workspace("mongodb", query, [value]).rows == wanted
            assert list(admin.export_tenant("of-mongodb", "mongodb", query, [value])) == wanted
        [row] = admin.query_tenant("of-mongodb", "mongodb", query, [date(2024, 2, 29)]).rows
        assert row["value"] == datetime(2024, 2, 29, tzinfo=UTC)
        with pytest.raises(TypeError, match="no type for a time"):
            admin.query_workspace("mongodb", query, [time(1)])


def test_mysql() -> None:
    with Admin() as admin:
        admin.query_workspace("mysql", "CREATE TABLE spans (early time(6), late time(6))")
        spans = [-timedelta(days=1, minutes=61), timedelta(hours=2, microseconds=7)]
        admin.query_workspace("mysql", "INSERT INTO spans VALUES (?, ?)", spans)
        rows = admin.query_workspace("mysql", "TABLE spans").rows
        assert rows == [{"early": "-25:01:00.000000", "late": time(2, microsecond=7)}]


def test_redis() -> None:
    with Admin() as admin:
        assert admin.query_tenant("of-redis", "redis", "APPEND raw", [RAW]).value == 2
        assert admin.query_tenant("of-redis", "redis", "MGET raw none").value == [RAW, None]
        many = "local all = {} for n = 1, 12000 do all[n] = ARGV[1] end return all"
        items: list[object] = list(admin.export_tenant("of-redis", "redis", "EVAL", [many, 0, RAW]))
        assert items == [RAW] * 12_000
