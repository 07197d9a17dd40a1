"""The three ways to patch an object: for a block, for one call, and for good."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from typing import Any

Wrapper = Callable[..., Any]  # takes the real method, then its arguments


@contextmanager
def shadowed(target: object, **stand_ins: Any) -> Iterator[Callable[[], None]]:
    """Give `target` these attributes for the length of the block.

    Yields a function that ends the swap early. A value that other code has assigned meanwhile stays.
    """
    own = vars(target)
    before = {name: own[name] for name in stand_ins if name in own}
    own.update(stand_ins)

    def undo() -> None:
        for name, stand_in in stand_ins.items():
            if own.get(name) is stand_in:
                del own[name]
                own.update({name: before[name]} if name in before else {})

    try:
        yield undo
    finally:
        undo()
        # A stand-in may refer to `undo`. That cycle would keep its tensors alive until Python's next collection.
        stand_ins.clear()


@contextmanager
def next_call(target: object, name: str, wrapper: Wrapper, before: Callable[[], None] | None = None) -> Iterator[None]:
    """Send the next call of a method through `wrapper`. The real method is back in place before `wrapper` runs.

    `before` is called at that moment too, to end another patch that must last until then.
    """
    real = getattr(target, name)

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        undo()
        if before:
            before()
        return wrapper(real, *args, **kwargs)

    with shadowed(target, **{name: stand_in}) as undo:
        yield


def patch_method(target: object, name: str, wrapper: Wrapper) -> None:
    """Send every call of a method through `wrapper`, for as long as `target` lives."""
    real = getattr(target, name)
    setattr(target, name, update_wrapper(partial(wrapper, real), real))
