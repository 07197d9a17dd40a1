"""The ways to patch an object: for a block, for one call, and for good. None of them can do nothing in silence."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from importlib.metadata import version
from typing import Any

from ..errors import RunError

Wrapper = Callable[..., Any]  # takes the real method, then its arguments


class PatchError(RunError):
    """A library has dropped or renamed something that this package relies on."""

    def __init__(self, target: object, name: str, fault: str) -> None:
        owner = getattr(target, "__name__", type(target).__name__)
        installed = " and ".join(f"{library} {version(library)}" for library in ("trl", "transformers"))
        super().__init__(
            f"vlnorm-trl patches `{owner}.{name}`, which {fault} under {installed}. Install versions that vlnorm-trl "
            "supports: `pip check` names them."
        )


def existing(target: object, name: str) -> Any:
    if not hasattr(target, name):
        raise PatchError(target, name, "does not exist")
    return getattr(target, name)


def assign(target: object, name: str, value: Any) -> None:
    """Set a field that `target` must have already."""
    existing(target, name)
    setattr(target, name, value)


@contextmanager
def shadowed(target: object, **stand_ins: Any) -> Iterator[Callable[[], None]]:
    """Replace these attributes of `target` for the length of the block.

    Yields a function that ends the swap early. A value that other code has assigned meanwhile stays.
    """
    for name in stand_ins:
        existing(target, name)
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
def expecting_use(target: object, name: str, is_required: bool = True) -> Iterator[Callable[[], None]]:
    """Yields a function for a stand-in to call when it is used. A block that ends without that raises.

    It is not required where a user's code runs in the library's place, since that may do without it.
    """
    uses: list[None] = []
    yield partial(uses.append, None)
    if is_required and not uses:
        raise PatchError(target, name, "is never used")


@contextmanager
def next_call(
    target: object, name: str, wrapper: Wrapper, is_required: bool = True, before: Callable[[], None] | None = None
) -> Iterator[None]:
    """Send the next call of a method through `wrapper`. The real method is back in place before `wrapper` runs.

    `before` is called at that moment too, to end another patch that must last until then.
    """
    real = existing(target, name)

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        note_use()
        undo()
        if before:
            before()
        return wrapper(real, *args, **kwargs)

    with expecting_use(target, name, is_required) as note_use, shadowed(target, **{name: stand_in}) as undo:
        yield


def patch_method(target: object, name: str, wrapper: Wrapper) -> None:
    """Send every call of a method through `wrapper`, for as long as `target` lives."""
    real = existing(target, name)
    setattr(target, name, update_wrapper(partial(wrapper, real), real))
