"""What a user can say about input that the input does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from keplink_jax.errors import InputError

TIME_SCALES = ("utc", "tai", "tt", "tdb")
DATE_ORDERS = ("dmy", "mdy")


@dataclass(frozen=True)
class ReadOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    time_scale: str | None = None
    date_order: str | None = None
    station: str | None = None

    def __post_init__(self) -> None:
        for value, allowed in ((self.time_scale, TIME_SCALES), (self.date_order, DATE_ORDERS)):
            if value is not None and value not in allowed:
                raise InputError(f"{value!r} is not one of {', '.join(allowed)}")
