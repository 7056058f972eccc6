"""Keep what was worked out from a frozen object on that object, so that it goes when that does."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

OwnerT = TypeVar("OwnerT")
ValueT = TypeVar("ValueT")
More = ParamSpec("More")


def kept_on_first(
    function: Callable[Concatenate[OwnerT, More], ValueT],
) -> Callable[Concatenate[OwnerT, More], ValueT]:
    """Like `cached_property`, for any function whose other arguments can be hashed.

    A value must not refer to the first argument, or both would wait for the garbage collector.
    """
    name = f"{function.__module__}.{function.__qualname__}"

    @wraps(function)
    def cached(owner: OwnerT, /, *more: More.args, **named: More.kwargs) -> ValueT:
        kept: dict[Any, ValueT] = vars(owner).setdefault(name, {})
        if (key := (*more, *named.items())) not in kept:
            kept[key] = function(owner, *more, **named)
        return kept[key]

    return cached
