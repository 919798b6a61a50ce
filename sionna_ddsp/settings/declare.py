"""What a setting's declaration holds, and the kinds of setting."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from sionna_ddsp._validation import check_range, validate
from sionna_ddsp.settings import names, units, values


@dataclass(frozen=True)
class Setting:
    """One setting, as a field of `LinkSettings`, a key of a scenario, an option and a column.

    Attributes:
        typed: The default of the key, as a user would type it.
        help: Whole sentences, for `--help`, the template and the docs.
        parse: Reads one value of the key.
        check: From the field's name and value to that value in its one spelling, or a ValueError.
        unit: The units of a range of values. None if there are no ranges.
        key: Its key in a scenario, if that differs from the field's name.
        to_field: From the key's value to the field's, if their units differ.
        from_field: The way back, for a value that follows from other settings.
        label: For figures: a name, a unit, and the factor from the column's unit to that.
        flags: Short options, beside the key with hyphens. A switch has only these.
        optional: Whether it may be None, which is typed "none" or "auto".
        sweep: Whether a scenario can give it several values.
        depth: Sweeps nest by this, outermost first.
        fading: Whether it shapes the channel, and so the statistics that baselines are told.
        cheap: Whether a compiled link can take on another value.
        frame: The only kind of frame that it applies to, if any.
        idle: For a link on which it has no effect, the end of a sentence that says so.
    """

    typed: str
    help: str
    parse: Callable[[Any], Any]
    check: Callable[[str, Any], Any] = lambda name, value: value
    unit: units.Units | None = None
    key: str | None = None
    to_field: Callable[[Any], Any] = lambda value: value
    from_field: Callable[[Any], Any] = lambda value: value
    label: tuple[str, str, float] | None = None
    flags: tuple[str, ...] = ()
    optional: bool = False
    sweep: bool = True
    depth: int = 50
    fading: bool = False
    cheap: bool = False
    frame: str | None = None
    idle: Callable[[Any], str | None] = lambda link: None

    @property
    def is_switch(self) -> bool:
        """Whether its option takes no value."""
        return self.parse is values.parse_flag

    @property
    def default(self) -> Any:
        """The key's default, as a scenario holds it."""
        return self.read(self.typed if self.sweep else _single(units.split_list(self.typed)))

    def read(self, given: Any) -> Any:
        """What a scenario holds for `given`: a tuple of values, if the key can be swept."""
        if self.sweep:
            return values.sweep(given, self.parse, self.unit, self.optional)
        return self.parse(_single(given))


def setting(default: Any, text: str, **more: Any) -> Any:
    """A dataclass field that carries its declaration. Without a `check`, `parse` serves as one."""
    more.setdefault("typed", str(default).lower().removesuffix(".0"))
    more.setdefault("optional", default is None)
    more.setdefault("check", lambda _, value: more["parse"](value))
    return field(default=default, metadata={"setting": Setting(help=text, **more)})


def quantity(default: Any, text: str, unit: units.Units, limits: tuple, **more: Any) -> Any:
    """A real number. `limits` are its lowest and highest value, and its unit in the error."""
    check = partial(check_range, low=limits[0], high=limits[1], hint=limits[2])
    parse = partial(units.number, units=unit)
    return setting(default, text, parse=parse, check=check, unit=unit, **more)


def count(default: int | None, text: str, low: int, high: int, **more: Any) -> Any:
    """A whole number."""
    check = partial(check_range, low=low, high=high, kind=int)
    return setting(default, text, parse=units.whole, check=check, unit=units.PLAIN, **more)


def choice(default: str, text: str, kind: str, known: Iterable[str], **more: Any) -> Any:
    """One of the `known` names."""
    return setting(default, text, parse=partial(names.lookup, kind, known=known), **more)


def step(default: int | None, text: str, known: tuple[int, ...], **more: Any) -> Any:
    """One of a few whole numbers."""
    expected = f"{', '.join(map(str, known[:-1]))} or {known[-1]}"
    check = partial(validate, kind=Literal[known], expected=expected)
    return setting(default, text, check=check, **{"parse": units.whole, "unit": units.PLAIN} | more)


def switch(default: bool, text: str, flag: str, **more: Any) -> Any:
    """True or false."""
    check = partial(validate, kind=bool, expected="true or false")
    return setting(default, text, parse=values.parse_flag, check=check, flags=(flag,), **more)


def _single(given: Any) -> Any:
    """The command line makes a list even of one value."""
    return given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
