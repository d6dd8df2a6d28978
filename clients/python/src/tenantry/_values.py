"""Python's values to JSON and back. None passes through a float unless it is one."""

import json
import math
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID


def encode(value: object) -> str:
    match value:
        case Mapping():
            members = (f"{json.dumps(str(name))}:{encode(inner)}" for name, inner in value.items())
            return "{" + ",".join(members) + "}"
        case list() | tuple():
            return "[" + ",".join(map(encode, value)) + "]"
        case Decimal():
            return format(value, "f") if value.is_finite() else f'"{value}"'
        case float() if not math.isfinite(value):
            return encode(Decimal(value))
        case bytes() | bytearray() | memoryview():
            return json.dumps("\\x" + value.hex())
        case date() | time():
            return f'"{value.isoformat()}"'
        case timedelta():
            return f'"{value.days} days {value.seconds}.{value.microseconds:06} seconds"'
        case UUID():
            return f'"{value}"'
        case None | int() | float() | str():
            return json.dumps(value)
    raise TypeError(f"A value of type {type(value).__name__} cannot be sent; pass plain data, or its text.")


def _exact_number(text: str) -> float | Decimal:
    exact, rounded = Decimal(text), float(text)
    return rounded if Decimal(repr(rounded)) == exact else exact


def _whole_number(text: str) -> int | float:
    # Servers write the float -0.0 so, and an int has no sign for zero.
    return -0.0 if text == "-0" else int(text)


def parse(text: bytes) -> Any:
    return json.loads(text, parse_float=_exact_number, parse_int=_whole_number)


def _bytes(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("\\x"))


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["bigint", "bigint unsigned"], int),
    **dict.fromkeys(["numeric", "decimal"], Decimal),
    **dict.fromkeys(["real", "double precision", "float", "double"], float),
    **dict.fromkeys(["bytea", "binary", "varbinary", "blob"], _bytes),
    **dict.fromkeys(
        ["timestamp with time zone", "timestamp without time zone", "timestamp", "datetime"], datetime.fromisoformat
    ),
    **dict.fromkeys(["time with time zone", "time without time zone", "time"], time.fromisoformat),
    "date": date.fromisoformat,
    "uuid": UUID,
}


def reader_for(type_name: str) -> Callable[[Any], Any] | None:
    """What turns a column's JSON into Python's own type, if JSON's is not that already."""
    convert = _READERS.get(type_name.removesuffix("[]"))
    if convert is None:
        return None
    read_one = convert

    def read(value: Any) -> Any:
        if isinstance(value, list):
            return [read(item) for item in value]
        # Newer Pythons would read the end of a day as its start.
        if value is None or (isinstance(value, str) and value.startswith("24:")):
            return value
        try:
            return read_one(value)
        except (ValueError, ArithmeticError):
            # Such as `infinity`, or a year that Python lacks.
            return value

    return read
