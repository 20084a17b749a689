"""Whether plain values from TOML or JSON have the shape that a type hint describes."""

from __future__ import annotations

from types import UnionType
from typing import Any, get_args, get_origin

Entry = dict[str, Any]


def has_shape(value: object, shape: Any) -> bool:
    """`shape` is made of str, int, float, bool, None, list, tuple and dict. An int is a float."""
    origin, parts = get_origin(shape), get_args(shape)
    if origin is UnionType:
        return any(has_shape(value, part) for part in parts)
    if origin is list:
        return isinstance(value, list) and all(has_shape(item, parts[0]) for item in value)
    if origin is tuple:
        sized = isinstance(value, list) and len(value) == len(parts)
        return sized and all(map(has_shape, value, parts))  # type: ignore[call-overload]
    if origin is dict:
        return isinstance(value, dict) and all(has_shape(v, parts[1]) for v in value.values())
    return shape in (object, Any) or type(value) is shape or (shape is float and type(value) is int)


def field_of(entry: Entry, key: str, shape: Any) -> Any:
    """`entry[key]`, or a ValueError if it has another shape."""
    if not has_shape(entry.get(key), shape):
        raise ValueError(f"Its {key!r} is {'of the wrong kind' if key in entry else 'missing'}")
    return entry.get(key)
