"""Keeps what the user gave apart from what it resolves to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Settings:
    """A model's settings at one moment. Assign to the model's attributes to change them."""

    kind: str  # "table", "network", or "box" for a network with Box actions
    given: dict[str, Any]  # as passed to the constructor or to `load`, or assigned since
    defaults: dict[str, Any]  # the model's column of them, for its situation
    resolved: dict[str, Any]  # in force, and also the model's attributes

    def __getitem__(self, name: str) -> Any:
        """The value in force of a setting, or of a constant among the defaults."""
        return self.resolved[name] if name in self.resolved else self.defaults[name]

    def is_given(self, name: str) -> bool:
        """Whether the user chose a value, as against leaving it at None or "auto"."""
        return not is_open(self.given.get(name))


def is_open(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


class Setting:
    """With no `__get__`, a read goes straight to the model's `__dict__`, which is also what SB3 saves."""

    def __init__(self, check: Callable[..., Any] | None, options: dict[str, Any], optional: bool) -> None:
        self._check, self._options, self._optional = check, options, optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, model: Any, value: Any) -> None:
        model._assign(self._name, value)

    @property
    def choices(self) -> tuple[str, ...]:
        return tuple(self._options.get("choices", ()))

    def checked(self, value: Any) -> Any:
        if self._check is None or (value is None and self._optional):
            return value
        converted = self._check(self._name, value, **self._options)
        return value if converted is None else converted


def setting(check: Callable[..., Any] | None = None, *, optional: bool = False, **options: Any) -> Any:
    """Declare a setting. `check(name, value, **options)` raises, or returns None or the value to use."""
    return Setting(check, options, optional)
