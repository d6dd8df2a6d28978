import asyncio
import inspect
import math
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any, assert_type
from uuid import uuid4

import pytest
from conftest import Relay

from tenantry import AsyncClient, Client, Result, TenantryError

VALUES: list[tuple[str, object]] = [
    ("bigint", -(2**63)),
    ("numeric", Decimal("123456789012345678901234567890.0100")),
    ("numeric", Decimal("Infinity")),
    ("float8", 0.1 + 0.2),
    ("float8", 1.0),
    ("float8", -math.inf),
    ("bool", False),
    ("text", "a\u2028b\n'\"\\x00 😀"),
    ("bytea", bytes(range(256))),
    ("bytea", b""),
    ("date", date(1, 2, 3)),
    ("date", "infinity"),
    ("date", "0044-03-15 BC"),
    ("time", time(1, 2, 3, 400)),
    ("time", "24:00:00"),
    ("timestamp", datetime(2030, 1, 2, 3, 4, 5, 120000)),
    ("timestamptz", datetime(2030, 1, 2, 3, 4, 5, 6, timezone(timedelta(hours=5, minutes=45)))),
    ("uuid", uuid4()),
    ("jsonb", {"big": 2**70, "fine": Decimal("0.12345678901234567890123"), "plain": 1.5, "list": [None, "a"]}),
    ("bigint[]", [[2**62, None], [1, 2]]),
    ("bytea[]", [b"\0", None]),
    ("timestamptz[]", [datetime(2030, 1, 1, tzinfo=UTC)]),
    ("numeric", None),
]
FAILS_LATE = "SELECT g, 1 / (50000 - g) AS part FROM generate_series(1, 50000) g"


@pytest.mark.parametrize(("type_name", "value"), VALUES)
def test_a_value_comes_back_as_it_went(db: Client, type_name: str, value: object) -> None:
    sql = f"SELECT $1::{type_name} AS v"
    for rows in (db.query(sql, [value]).rows, list(db.export(sql, (value,)))):
        assert rows == [{"v": value}]
        assert type(rows[0]["v"]) is type(value)


def test_values_that_equality_cannot_show(db: Client) -> None:
    sql = "SELECT $1::float8 AS nan, $2::numeric AS scale, $3::interval = '-1.5 s' AS span"
    [row] = db.query(sql, [math.nan, Decimal("1.10"), timedelta(seconds=-1.5)]).rows
    assert (math.isnan(row["nan"]), str(row["scale"]), row["span"]) == (True, "1.10", True)
    sql = "SELECT $1::float8 AS one, $2::real[] AS many"
    for rows in (db.query(sql, [-0.0, [0.0, -0.0]]).rows, list(db.export(sql, [-0.0, [0.0, -0.0]]))):
        assert repr(rows) == "[{'one': -0.0, 'many': [0.0, -0.0]}]"


def test_help_shows_methods_as_they_are_called() -> None:
    shown = [
        inspect.signature(method) for method in (Client.query, AsyncClient.query, Client.export, AsyncClient.export)
    ]
    assert [list(one.parameters) for one in shown] == [["self", "sql", "params"]] * 4
    results = [Result, Result, Iterator[dict[str, Any]], AsyncIterator[dict[str, Any]]]
    assert [one.return_annotation for one in shown] == results


def test_mistakes_are_named(db: Client, token: str, monkeypatch: pytest.MonkeyPatch) -> None:
    with pytest.raises(TypeError, match="list or a tuple"):
        db.query("SELECT $1", "abc")
    lone: list[object] = [None, [], [1], ["a"], ["a", "b"], (1, 2, 3)]
    for params in lone:
        with pytest.raises(TypeError, match="list of statements"):
            db.transaction(("SELECT $1", params))  # type: ignore[arg-type]
    with pytest.raises(TypeError, match="set cannot be sent"):
        db.query("SELECT $1", [{1}])
    with pytest.raises(TypeError):
        db.query(parameters=[])  # type: ignore[call-arg]
    with pytest.raises(ValueError, match="tenant= and blueprint="):
        Client(token, tenant="", blueprint="shop")
    with pytest.raises(TenantryError) as failure:
        db.query("SELECT 1 / 0")
    assert (failure.value.code, failure.value.status, failure.value.sqlstate) == ("query_failed", 400, "22012")
    assert failure.value.request_id
    monkeypatch.delenv("TENANTRY_URL")
    with pytest.raises(ValueError, match="TENANTRY_URL"):
        Client(token)


def test_a_transaction_takes_effect_whole_or_not_at_all(token: str) -> None:
    insert = "INSERT INTO item (id) VALUES ($1)"
    with Client(token=token, tenant="acme", blueprint="shop") as db:
        with pytest.raises(TenantryError) as failure:
            db.transaction([(insert, [1]), (insert, [1])])
        assert failure.value.body["query_index"] == 1
        inserted, counted = db.transaction([(insert, [1]), "SELECT count(*) FROM item WHERE id = 1"])
        assert_type(counted, Result)
        assert (inserted.row_count, counted.rows, counted.columns) == (1, [{"count": 1}], [("count", "bigint")])


def test_an_export_has_no_row_limit_and_raises_if_it_breaks_off(db: Client) -> None:
    assert [row["g"] for row in db.export("SELECT g::bigint FROM generate_series(1, 30000) g")] == list(range(1, 30001))
    assert list(db.export("SELECT 1 WHERE false")) == []
    assert b"".join(db.export_bytes("SELECT $1::text AS a", ["=1"])).split() == [b"a", b"'=1"]
    with pytest.raises(TenantryError, match="division by zero"):
        for row in db.export(FAILS_LATE):
            assert row.keys() == {"g", "part"}
    with pytest.raises(TenantryError, match="broke off"):
        list(db.export_bytes(FAILS_LATE))


def test_an_export_streams(db: Client) -> None:
    endless = db.export("SELECT generate_series(1, 1e15::bigint) AS g")
    assert next(endless) == {"g": 1}
    endless.close()


def test_a_write_is_sent_again_only_if_it_never_ran(db: Client, token: str, relay: Relay) -> None:
    db.query("CREATE TABLE visit (at timestamptz DEFAULT now())")
    with Client(token, url=relay.url) as flaky:
        relay.faults = [(429, 1), None]
        with pytest.raises(TenantryError) as failure:
            flaky.query("INSERT INTO visit DEFAULT VALUES")
    assert failure.value.code == "network"
    [(first, _), (second, _)] = relay.seen
    assert second - first >= 1
    assert db.query("TABLE visit").row_count == 1


def test_the_async_form(token: str) -> None:
    async def use() -> None:
        async with AsyncClient(token=token) as db:
            results = await asyncio.gather(*(db.query("SELECT $1::bigint AS n", [n]) for n in range(3)))
            assert [result.rows for result in results] == [[{"n": n}] for n in range(3)]
            assert len(assert_type(await db.transaction(["SELECT 1", "SELECT 2"]), list[Result])) == 2
            assert [row["g"] async for row in db.export("SELECT generate_series(1, 20000) AS g")][-1] == 20000
            assert [piece async for piece in db.export_bytes("SELECT 1 AS a", format="ndjson")] == [b'{"a":1}\n']
            with pytest.raises(TenantryError, match="division by zero"):
                [row async for row in db.export(FAILS_LATE)]
            with pytest.raises(TenantryError, match="does not exist"):
                await anext(db.export("TABLE missing"))

    asyncio.run(use())
