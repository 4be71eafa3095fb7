"""Public functions take astropy's times, coordinates and quantities. A name gives the unit."""

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.astrometry.units import (
    icrs_angles,
    is_coordinate,
    is_quantity,
    is_time,
    mjd_tt_of,
)
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.own_force import JIT_METHODS
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.runtime.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_IN_TT, _IN_UTC = ("mjd_tt", "epoch", "first_mjd", "last_mjd"), ("start", "stop", "night")
# By the end of a name; the first that fits. Any other argument must have no dimension.
_UNITS = {
    **dict.fromkeys((*_IN_TT, *_IN_UTC, "step", "_days"), "d"),
    **{"_arcsec": "arcsec", "_arcmin": "arcmin", "_deg": "deg", "_deg_day": "deg/d"},
    **dict.fromkeys(("ra", "dec", "sigma"), "rad"),
    **dict.fromkeys(("_position", "within", "_au"), "AU"),
    **{"_velocity": "AU/d", "_mag": "mag", "_s": "s", "years": "yr", "_gb": "GB"},
}


def _number(name: str, value: Any) -> np.ndarray:  # noqa: ANN401
    if is_coordinate(value):
        if name not in ("ra", "dec"):
            raise InputError(f"{name} takes no SkyCoord; ra and dec do")
        return icrs_angles(value)[name == "dec"]
    if is_time(value):
        if name not in (*_IN_TT, *_IN_UTC):
            raise InputError(f"{name} takes no Time")
        return mjd_tt_of(value) if name in _IN_TT else utc_and_tt(mjd_tt_of(value), "tt").utc
    unit = next((unit for end, unit in _UNITS.items() if name.endswith(end)), "")
    try:
        return np.asarray(value.to(unit).value)
    except ValueError:
        wanted = (
            f"what converts to {unit}" if unit else "plain numbers, in the units of its docstring"
        )
        raise InputError(
            f"{name} takes {wanted}, and not {getattr(value, 'unit', 'a time')}"
        ) from None


def _plain(name: str, value: Any) -> Any:  # noqa: ANN401
    if isinstance(value, Orbit | Detections):
        return type(value)(*map(_plain, value._fields, value))
    if isinstance(value, Attributable):
        plain = {own.name: _plain(own.name, getattr(value, own.name)) for own in fields(value)}
        return replace(value, **plain)
    if type(value) in (list, tuple):
        return type(value)(_plain(name, own) for own in value)
    if isinstance(value, Mapping) and name.endswith(tuple(_UNITS)):
        return {key: _plain(name, own) for key, own in value.items()}
    if is_time(value) or is_coordinate(value) or is_quantity(value):
        number = _number(name, value)
        return number if np.ndim(number) else float(number)
    return value


def takes_astropy(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "astropy" not in sys.modules:
            return function(*arguments, **options)
        given = signature.bind(*arguments, **options)
        given.arguments.update({name: _plain(name, own) for name, own in given.arguments.items()})
        return function(*given.args, **given.kwargs)

    vars(call).update(
        {own: getattr(function, own) for own in JIT_METHODS if hasattr(function, own)}
    )
    return call
