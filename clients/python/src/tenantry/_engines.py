"""The values that the other engines write otherwise in JSON than PostgreSQL does."""

import math
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

_EPOCH = datetime.fromtimestamp(0, UTC)


def is_plain(value: object) -> bool:
    """Whether every engine takes it alike."""
    match value:
        case Mapping():
            return all(map(is_plain, value.values()))
        case list() | tuple():
            return all(map(is_plain, value))
        case float():
            return math.isfinite(value)
    return value is None or isinstance(value, int | str)


def for_engine(engine: str, value: object) -> object:
    match value:
        case Mapping():
            return {name: for_engine(engine, inner) for name, inner in value.items()}
        case list() | tuple():
            return [for_engine(engine, inner) for inner in value]
    write = _WRITERS.get(engine)
    return write(value) if write else value


def _for_mongodb(value: object) -> object:
    match value:
        case Decimal():
            return {"$numberDecimal": str(value)}
        case float() if not math.isfinite(value):
            return {"$numberDouble": str(Decimal(value))}
        case bytes() | bytearray() | memoryview():
            return {"$binary": {"base64": b64encode(value).decode(), "subType": "00"}}
        case date():
            return {"$date": value.isoformat()}
        case UUID():
            return {"$uuid": str(value)}
        case time() | timedelta():
            raise TypeError(f"MongoDB has no type for a {type(value).__name__}; pass a number, or its text.")
    return value


def _for_mysql(value: object) -> object:
    if not isinstance(value, timedelta):
        return value
    sign, length = "-" * (value.days < 0), abs(value)
    minutes, seconds = divmod(length.days * 86_400 + length.seconds, 60)
    return f"{sign}{minutes // 60}:{minutes % 60:02}:{seconds:02}.{length.microseconds:06}"


def _for_redis(value: object) -> object:
    return {"base64": b64encode(value).decode()} if isinstance(value, bytes | bytearray | memoryview) else value


_WRITERS: dict[str, Callable[[object], object]] = {"MongoDB": _for_mongodb, "MySQL": _for_mysql, "Redis": _for_redis}


def from_mongodb(value: Any) -> Any:
    """What Python has no type for, such as an ObjectId, stays Extended JSON and works as a parameter."""
    match value:
        case {"$numberLong": str(digits)}:
            return int(digits)
        case {"$numberDecimal": str(digits)}:
            return Decimal(digits)
        case {"$numberDouble": str(digits)}:
            return float(digits)
        case {"$date": str(text)}:
            return datetime.fromisoformat(text)
        case {"$date": {"$numberLong": str(digits)}}:
            try:
                return _EPOCH + timedelta(milliseconds=int(digits))
            except OverflowError:
                return value
        case {"$binary": {"base64": str(text), "subType": "00"}}:
            return b64decode(text)
        case {"$binary": {"base64": str(text), "subType": "04"}} if len(b64decode(text)) == 16:
            return UUID(bytes=b64decode(text))
        case dict():
            return {name: from_mongodb(inner) for name, inner in value.items()}
        case list():
            return [from_mongodb(inner) for inner in value]
    return value


def from_redis(value: Any) -> Any:
    match value:
        case {"base64": str(text)}:
            return b64decode(text)
        case list():
            return [from_redis(inner) for inner in value]
    return value


READERS = {"MongoDB": from_mongodb, "Redis": from_redis}
