"""How a setting is declared, listed and validated."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from canonloc_ros.errors import InputError


@dataclasses.dataclass(frozen=True)
class Spec:
    """One setting. Its type is that of its default; a tuple is a point.

    A NaN default means "not given". `live` settings can change while a node runs.
    `static` settings also apply to a network that is solved once. A `listed` setting is text
    with commas, and may be given as a list.
    """

    name: str
    default: Any
    help: str
    unit: str = ""
    bounds: tuple[float, float] | None = None
    choices: tuple[Any, ...] = ()
    live: bool = True
    static: bool = False
    listed: bool = False

    def parse(self, value: Any) -> Any:
        """Return `value` as this setting's type, or raise InputError."""
        if isinstance(self.default, tuple):
            return self._point(value)
        if self.listed:
            return self._list(value)
        if isinstance(self.default, bool | str):
            if not isinstance(value, type(self.default)):
                wanted = "true or false" if isinstance(self.default, bool) else "text"
                raise self._refuse(wanted, value)
        else:
            value = self._number(value)
        if self.choices and value not in self.choices:
            raise self._refuse("one of " + ", ".join(map(str, self.choices)), value)
        return value

    def _number(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise self._refuse("a number", value)
        number: float = int(value) if isinstance(value, Integral) else float(value)
        if number != number and math.isnan(self.default):
            return number
        low, high = self.bounds or (-1e300, 1e300)
        if not low <= number <= high:
            wanted = f"between {low:g} and {high:g} {self.unit}" if self.bounds else "finite"
            raise self._refuse(wanted.strip(), value)
        if isinstance(self.default, int) and number != int(number):
            raise self._refuse("a whole number", value)
        return int(number) if isinstance(self.default, int) else float(number)

    def _point(self, value: Any) -> tuple[float, ...]:
        parts = (value.split(",") if value else []) if isinstance(value, str) else value
        try:
            point = tuple(float(part) for part in parts)
        except (TypeError, ValueError):
            raise self._refuse("a point X,Y or X,Y,Z", value) from None
        if len(point) not in (0, 2, 3) or not all(map(math.isfinite, point)):
            raise self._refuse("a point X,Y or X,Y,Z", value)
        return point

    def _list(self, value: Any) -> str:
        parts = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(part, bool) or not isinstance(part, str | Integral) for part in parts):
            raise self._refuse("text, or a list of texts", value)
        items = (item.strip() for part in parts for item in str(part).split(","))
        return ",".join(filter(None, items))

    def _refuse(self, wanted: str, value: Any) -> InputError:
        return InputError(f"{self.name} must be {wanted}, not {value!r}")


def setting(default: Any, help: str, **details: Any) -> Any:
    """Declare a field of a `Group`; `details` are the other fields of `Spec`."""
    return dataclasses.field(default=default, metadata={"help": help, **details})


@dataclasses.dataclass(frozen=True)
class Group:
    """Base of frozen dataclasses whose fields are settings. An instance is always valid."""

    def __post_init__(self) -> None:
        for spec in self.specs():
            object.__setattr__(self, spec.name, spec.parse(getattr(self, spec.name)))

    @classmethod
    def specs(cls) -> tuple[Spec, ...]:
        return tuple(Spec(f.name, f.default, **f.metadata) for f in dataclasses.fields(cls))

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """The entries of `values` that are settings of this group."""
        return {spec.name: values[spec.name] for spec in cls.specs() if spec.name in values}
