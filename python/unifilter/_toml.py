"""Python values as the TOML that the engine reads."""

import datetime
import json
import numbers
import os
from collections.abc import Mapping

import numpy as np

from ._errors import InputError


def document(table: Mapping[str, object]) -> str:
    """One line for each key of each section, so that a message quotes little besides the mistake."""
    lines = []
    for name, section in table.items():
        if isinstance(section, Mapping) and section:
            lines += [f"{_key(name)}.{entry}" for entry in _entries(section)]
        else:
            lines += _entries({name: section})
    return "\n".join(lines)


def value(item: object) -> str:
    if isinstance(item, bool | np.bool_):
        return "true" if item else "false"
    if isinstance(item, numbers.Integral):
        return str(int(item))
    if isinstance(item, numbers.Real):
        return repr(float(item))
    if isinstance(item, os.PathLike):
        return value(os.fspath(item))
    if isinstance(item, str | datetime.date | np.datetime64):
        return json.dumps(str(item), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(item, Mapping):
        return "{ " + ", ".join(_entries(item)) + " }"
    if isinstance(item, list | tuple | range):
        return "[" + ", ".join(map(value, item)) + "]"
    if hasattr(item, "__array__"):
        array = np.asanyarray(item)
        # As a list, dates in nanoseconds would turn into plain numbers.
        return value((array.astype("datetime64[us]") if array.dtype.kind == "M" else array).tolist())
    raise InputError(f"an experiment cannot hold {item!r}; use numbers, text, dates, arrays and dicts")


def _key(name: object) -> str:
    return name if isinstance(name, str) and name.isascii() and name.isidentifier() else value(str(name))


def _entries(table: Mapping[str, object]) -> list[str]:
    return [f"{_key(name)} = {value(item)}" for name, item in table.items() if item is not None]
