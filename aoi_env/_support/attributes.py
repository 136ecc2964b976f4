"""Attributes that others were derived from, so that assigning to them could only mislead."""

from typing import TYPE_CHECKING, Any, Generic, TypeVar

T = TypeVar("T")


class Fixed(Generic[T]):
    """Set once. With no `__get__`, Python reads it straight from the object's `__dict__`.

    Only values of `kind` count as that setting, so a subclass may use the name for something else.
    """

    def __init__(self, kind: type = object) -> None:
        self._kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: T) -> None:
        current = vars(instance).get(self._name, value)
        if isinstance(value, self._kind) and not _same(current, value):
            raise AttributeError(
                f"{self._name} is fixed when a {type(instance).__name__} is made; "
                f"make another with the {self._name} that you want"
            )
        vars(instance)[self._name] = value

    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: type) -> T: ...


def _same(one: Any, other: Any) -> bool:
    return one is other or (one == other) is True
