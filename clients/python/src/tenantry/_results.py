from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ._engines import from_mongodb, from_redis
from ._errors import TenantryError
from ._values import parse, reader_for

Row = dict[str, Any]
Params = Sequence[object] | None


class Column(NamedTuple):
    name: str
    type: str


@dataclass(frozen=True)
class Result:
    """`rows` holds MongoDB's documents too, and `value` is Redis's reply."""

    rows: list[Row]
    columns: list[Column]
    row_count: int
    """The rows returned, or for a statement that returns none, those that it changed."""
    value: Any = None
    truncated: bool = False
    reply: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)


def statement(query: str, params: Params, **options: object) -> dict[str, object]:
    if isinstance(params, str | bytes | Mapping):
        raise TypeError("params must be a list or a tuple, with one value for each placeholder.")
    return {"query": query, "params": list(params or ()), **options}


def result_of(reply: Mapping[str, Any]) -> Result:
    result = reply.get("result", reply)
    rows = list(map(row_reader(result), result.get("rows", result.get("documents", ()))))
    value = from_redis(result.get("value"))
    return Result(rows, _columns(result), result["row_count"], value, reply.get("truncated", False), reply)


def _columns(result: Mapping[str, Any]) -> list[Column]:
    return [Column(column["name"], column["type"]) for column in result.get("columns", ())]


def row_reader(result: Mapping[str, Any]) -> Callable[[Row], Row]:
    if "documents" in result:
        return from_mongodb
    if "value" in result:
        return from_redis
    readers = [(name, read) for name, type_name in _columns(result) if (read := reader_for(type_name))]

    def read_row(row: Row) -> Row:
        for name, read in readers:
            row[name] = read(row[name])
        return row

    return read_row


class RowStream:
    """Reads NDJSON in whatever pieces it comes. Without `read_row`, its first line names the columns."""

    def __init__(self, read_row: Callable[[Row], Row] | None = None) -> None:
        self._read_row = read_row
        self._unfinished = bytearray()
        # A failed export ends with a line that is no row, so each line waits until the next has come.
        self._held = b""

    def feed(self, chunk: bytes) -> Iterator[Row]:
        *lines, rest = chunk.split(b"\n")
        for line in lines:
            yield from self.end()
            self._held = bytes(self._unfinished + line)
            self._unfinished.clear()
        self._unfinished += rest

    def end(self) -> Iterator[Row]:
        if not self._held:
            return
        line, self._held = parse(self._held), b""
        if self._read_row:
            yield self._read_row(line)
        else:
            self._read_row = row_reader(line)

    def failure(self) -> TenantryError | None:
        """Why the stream broke off, if its last line says."""
        last = parse(self._held or b"{}")
        if isinstance(last, dict) and {"error", "message", "request_id"} <= last.keys():
            return TenantryError(last["message"], last["error"], last, request_id=last["request_id"])
        return None


class ByteStream:
    def feed(self, chunk: bytes) -> Iterator[bytes]:
        yield chunk

    def end(self) -> Iterator[bytes]:
        yield from ()

    def failure(self) -> None:
        return None
