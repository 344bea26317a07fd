"""The kinds of value in a file, with their units and bounds, and the base of every section."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from lambdaloop.config.tags import parse_tag
from lambdaloop.kernel.codes import LARGEST

_NUMBER = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.ASCII | re.S)
_SECONDS = {
    name: seconds
    for names, seconds in {
        "us µs μs": 1e-6,
        "ms": 1e-3,
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    }.items()
    for name in names.split()
}
_BROKEN = object()


class Section(BaseModel):
    """A frozen mapping with known keys.

    Validation with `salvage` in its context drops each bad field instead of failing, so that the
    checks between fields can still run on the good ones and all problems are reported at once.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return cls.expand({} if given is None else given)

    @classmethod
    def expand(cls, given: Any) -> Any:
        """The mapping that a short form stands for."""
        return given

    @field_validator("*", mode="wrap")
    @classmethod
    def _salvage(cls, given: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        try:
            return check(given)
        except ValidationError:
            if info.context and info.context.get("salvage"):
                return _BROKEN
            raise

    @model_validator(mode="after")
    def _drop_broken(self, info: ValidationInfo) -> Self:
        if info.context and info.context.get("salvage"):
            for name in [name for name, value in vars(self).items() if value is _BROKEN]:
                del vars(self)[name]
        return self

    def given(self, *names: str) -> list[str]:
        """Those of `names` that the file sets."""
        stated = self.model_fields_set
        return [name for name in names if name in stated and getattr(self, name) is not None]


def _quantity(given: Any, units: dict[str, float]) -> float:
    if given is None or isinstance(given, list | dict | bool):
        raise ValueError("needs one number.")
    text = str(given).strip().replace("−", "-")
    match = _NUMBER.fullmatch(text)
    unit = " ".join(match[2].lower().split()) if match else ""
    if match and (not unit or unit in units):
        value = float(match[1].replace("_", "")) * units.get(unit, 1.0)
        if abs(value) > LARGEST:
            raise ValueError(f"{text} is beyond the limit of {LARGEST:g}.")
        return float(f"{value:.15g}") if unit else value  # 700 ms is 0.7, not 0.7000000000000001
    if re.fullmatch(r"[-+]?\d+(:\d+)+(\.\d*)?", text):
        cure = "Write a time with its unit, such as 90 s or 1.5 min."
    elif re.match(r"[-+]?[\d.]+,\d", text):
        cure = "Use a decimal point and no thousands separator."
    elif re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", text.lower()):
        cure = "It must be finite; for no limit, leave the key out."
    elif match:
        cure = "The units are us, ms, s, min, h and d." if units else "Leave out the unit."
    else:
        cure = "Write one such as 12, 0.5 or 1e-3."
    raise ValueError(f'"{text[:40]}" is not a number. {cure}')


def parse_time(given: Any) -> float:
    """Seconds, from a number with or without a unit."""
    return _quantity(given, _SECONDS)


def _whole(given: Any) -> int:
    value = _quantity(given, {})
    if value != int(value):
        raise ValueError(f"{value:g} is not a whole number.")
    return int(value)


def bounded(low: float, high: float = math.inf, *, above: bool = False) -> AfterValidator:
    def check(value: float) -> float:
        if high < math.inf and not low <= value <= high:
            raise ValueError(f"is {value:g}, and must be from {low:g} to {high:g}.")
        if value < low or (above and value == low):
            need = f"above {low:g}" if above else f"{low:g} or more"
            raise ValueError(f"is {value:g}, and must be {need}.")
        return value

    return AfterValidator(check)


def must(holds: Callable[[Any], object], message: str) -> AfterValidator:
    def check(value: Any) -> Any:
        if not holds(value):
            raise ValueError(message)
        return value

    return AfterValidator(check)


def _pair(given: Any) -> Any:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError("needs two numbers in brackets, such as [0, 100].")
    return given


def _tag(text: str) -> str:
    parse_tag(text)
    return text


def _beside_the_file(text: Any, info: ValidationInfo) -> Path:
    if not isinstance(text, str | Path) or "\0" in str(text):
        raise ValueError("needs the path of a file or folder.")
    return Path((info.context or {}).get("folder", ".")) / Path(text).expanduser()


def _none_or_mapping(given: Any, check: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(given, str):
        if given.lower() != "none":
            raise ValueError(f'is "{given}", and must be none, or a mapping of its settings.')
        return "none"
    return check(given)


def or_none(section: type[Section]) -> Any:
    """For a key that must be stated: the word `none`, or a section. Errors keep a plain key."""
    from pydantic import GetPydanticSchema
    from pydantic_core import core_schema

    return GetPydanticSchema(
        lambda _, schema_of: core_schema.no_info_wrap_validator_function(
            _none_or_mapping,
            schema_of(section),
            serialization=core_schema.simple_ser_schema("any"),
        )
    )


one_or_many = BeforeValidator(lambda given: [given] if isinstance(given, str) else given or [])
any_case = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)

Number = Annotated[float, PlainValidator(lambda given: _quantity(given, {}))]
Positive = Annotated[Number, bounded(0, above=True)]
NotNegative = Annotated[Number, bounded(0)]
Whole = Annotated[int, PlainValidator(_whole)]
SignedTime = Annotated[float, PlainValidator(parse_time)]
Time = Annotated[SignedTime, bounded(0)]
PositiveTime = Annotated[SignedTime, bounded(0, above=True)]
Pair = Annotated[tuple[Number, Number], BeforeValidator(_pair)]
Range = Annotated[Pair, must(lambda ends: ends[0] < ends[1], "must be [low, high], low first.")]
Counts = Annotated[Pair, must(lambda ends: ends[0] != ends[1], "needs two different numbers.")]
_in_order = must(lambda ends: ends[0] <= ends[1], "must be [low, high], low first.")
Spread = Annotated[Pair, _in_order]
TimeSpread = Annotated[tuple[Time, Time], BeforeValidator(_pair), _in_order]
Curve = Annotated[
    tuple[Pair, ...],
    must(
        lambda points: len(points) > 1 and all(a[0] < b[0] for a, b in pairwise(points)),
        "needs two or more points [x, y], with x rising.",
    ),
]
Text = Annotated[str, BeforeValidator(lambda given: "" if given is None else given)]
Name = Annotated[
    str, must(lambda text: text.strip() and text.isprintable(), "a name must be printable text.")
]
Tag = Annotated[str, AfterValidator(_tag)]
File = Annotated[Path, PlainValidator(_beside_the_file)]
