"""The two ways in which a command ends badly, and the checks that arguments share."""

import math
from collections.abc import Iterable
from numbers import Real


class InputError(ValueError):
    """Bad input. The message names the place and the cure; a command exits 2."""


class RunError(RuntimeError):
    """A check or a run failed; a command exits 1."""


def number(name: str, value: object, *, infinite: bool = False) -> float:
    """The argument as a float, or an error that names it."""
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{name} must be a number, not {value!r}.")
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise InputError(f"{name} must be a finite number, not {value}.")
    return value


def positive(name: str, value: object, *, infinite: bool = False) -> float:
    checked = number(name, value, infinite=infinite)
    if checked <= 0:
        raise InputError(f"{name} must be above 0, not {checked:g}.")
    return checked


def not_negative(name: str, value: object) -> float:
    checked = number(name, value)
    if checked < 0:
        raise InputError(f"{name} must be 0 or more, not {checked:g}.")
    return checked


def numbers(name: str, values: object) -> tuple[float, ...]:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    return tuple(number(name, value) for value in values)
