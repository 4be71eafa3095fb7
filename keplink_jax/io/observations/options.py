"""What a user can say about input that the input does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from keplink_jax.runtime.errors import InputError, Option

TIME_SCALES = ("utc", "tai", "tt", "tdb")
DATE_ORDERS = ("dmy", "mdy")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """As `read_observations` takes them."""

    columns: Mapping[str, str] = field(default_factory=dict)
    time_scale: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    station: str | None = None
    ungrouped: bool = False
    may_be_empty: bool = False  # as a cloudy night's file is

    def __post_init__(self) -> None:
        for option, value, allowed in (
            (Option.TIME_SCALE, self.time_scale, TIME_SCALES),
            (Option.DATE_ORDER, self.date_order, DATE_ORDERS),
        ):
            if value is not None and value not in allowed:
                raise InputError(f"{option} takes one of {', '.join(allowed)}, not {value!r}")
