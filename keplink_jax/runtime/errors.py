"""The one exception that bad input raises, and how its messages name an option."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum

_on_command_line = ContextVar("on_command_line", default=False)


class InputError(ValueError):
    """A file, table or option cannot be used. The message names the place, cause and any remedy.

    >>> from keplink_jax import read_observations
    >>> table = {"tracklet": ["a"], "mjd_utc": [60000], "ra_deg": [1], "dec_deg": [91]}
    >>> read_observations(table, station="F51")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    keplink_jax.runtime.errors.InputError: table, row 1: declination 91.0 is not in -90 to 90 ...
    """


class Option(Enum):
    """In a message, this prints as Python's argument, or within a command as its flag."""

    AT = "at=", "--at"
    COLUMNS = "columns=", "--column"
    DATE_ORDER = "date_order=", "--date-order"
    EFFORT = "effort", "--effort"
    ENCODING = "encoding=", "--encoding"
    EPOCH = "epoch", "--epoch"
    FIELD = "field_arcmin", "--field"
    FORCES = "forces=", "--forces"
    KNOWN = "known", "--known"
    LIMIT = "limit_mag", "--limit"
    MAX_DISTANCE = "max_distance_au", "--max-distance"
    MAX_GAP = "max_gap_days", "--max-gap"
    MAX_RATE = "max_rate_deg_day", "--max-rate"
    MEMORY = "memory_gb", "--memory"
    MIN_ALTITUDE = "min_altitude_deg", "--min-altitude"
    MIN_DISTANCE = "min_distance_au", "--min-distance"
    NIGHT = "night", "--night"
    OBJECTS_WANTED = "objects=", "--object"
    ORBITS = "orbits=", "--orbits"
    OVERWRITE = "overwrite=True", "--overwrite"
    PLOT = "plot=", "--plot"
    RESIDUALS = "residuals=", "--residuals"
    SKIP_BAD = "skip_bad=True", "--skip-bad"
    START = "start=", "--start"
    STATION = "station=", "--station"
    STATIONS = "stations=", "--stations"
    STEP = "step=", "--step"
    STOP = "stop=", "--stop"
    SUBMITTER = "submitter", "--submitter"
    TIME_SCALE = "time_scale=", "--time-scale"
    UNGROUPED = "ungrouped=True", "--ungrouped"
    WITHIN = "within", "--within"
    # Of `simulate`.
    CADENCE = "cadence", "--cadence"
    CLOCK_OFFSET = "clock_offset_s", "--clock-offset"
    FALSE_SHARE = "false_share", "--false-share"
    NOISE = "noise_arcsec", "--noise"
    OBJECTS = "objects", "--objects"
    POPULATIONS = "populations", "--population"
    SEED = "seed", "--seed"
    SURVEY_STATIONS = "stations", "--station"
    TRACKLETS = "tracklets", "--tracklets"
    UNRELATED = "unrelated", "--unrelated"
    YEARS = "years", "--years"

    def __str__(self) -> str:
        argument, flag = self.value
        return flag if on_command_line() else argument


def column_option(name: str, header: str) -> str:
    """How the user gives the column `header` the meaning `name`."""
    mapping = f" {name}={header}" if on_command_line() else repr({name: header})
    return f"{Option.COLUMNS}{mapping}"


def on_command_line() -> bool:
    return _on_command_line.get()


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within this, messages name flags."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
