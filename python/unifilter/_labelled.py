"""Arrays whose axes have names, as xarray's do, put in the order that the engine takes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any


def names(array: Any) -> tuple[str, ...]:
    """Those of its axes, if it has several and they are named."""
    dims = getattr(array, "dims", None)
    return dims if isinstance(dims, tuple) and len(dims) > 1 and hasattr(array, "transpose") else ()


def ordered(array: Any, orders: Iterable[Sequence[str]]) -> Any:
    """With the axes last that the longest of `orders` names, and in that order. Names that fit none are left alone."""
    own = names(array)
    fitting = [order for order in orders if order and set(order) <= set(own) and len(set(order)) == len(order)]
    return array.transpose(..., *max(fitting, key=len)) if fitting else array


def replaced(item: Any, change: Callable[[Any, Sequence[str]], Any], dims: Sequence[str] = ()) -> Any:
    """Nested dicts with each such array changed. `change` also gets the `dims` that stand beside the array."""
    if isinstance(item, Mapping) and not names(item):
        beside = item.get("dims")
        return {
            key: replaced(own, change, beside if isinstance(beside, list | tuple) else ()) for key, own in item.items()
        }
    return change(item, dims) if names(item) else item
