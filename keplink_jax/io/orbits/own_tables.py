"""The orbits in keplink's own tables: that of `fit`, and the linkages of `link`."""

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.catalogue import Catalogue, factor_column
from keplink_jax.astrometry.sample_orbits import SampleOrbits
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.io.results.mpc import APPARITION_DAYS
from keplink_jax.io.results.orbit_columns import COVARIANCE, RANGE_EPOCH, RANGE_ORBITS, STATE
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.io.tabular.versions import check_version
from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.dynamics.state import Orbit

EPOCH = "epoch_mjd_tt"
_NAMES = ("object", "linkage")
_ROUNDING = 1e-4  # by which a table that went through a spreadsheet may have a negative variance


def is_own_table(names: list[str]) -> bool:
    """Given plain column names."""
    return {plain(EPOCH), *map(plain, STATE)} <= set(names)


def _epochs(table: InputTable, name: str, needed: np.ndarray) -> Float[np.ndarray, "n"]:
    (column,) = table.require(name)
    epoch = table.numbers(column, required=needed)
    table.refuse(
        (epoch <= FIRST_MJD) | (epoch >= LAST_MJD), column, "which is no MJD of 1553 to 2646"
    )
    return epoch


def _factors(table: InputTable, has_orbit: np.ndarray) -> np.ndarray:
    factors = np.full(len(table.line), None, object)
    if (first := table.find(*COVARIANCE)) is None:
        return factors
    covariance = np.zeros((len(factors), 6, 6))
    given = has_orbit & np.isfinite(table.numbers(first))
    for column, (j, k) in zip(table.require(*COVARIANCE), COVARIANCE.values(), strict=True):
        covariance[:, j, k] = covariance[:, k, j] = np.nan_to_num(
            table.numbers(column, required=given)
        )
    # In units of each sigma, or the position's would drown the velocity's digits.
    sigma = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))) + 1e-150
    variances, axes = np.linalg.eigh(covariance / sigma[:, :, None] / sigma[:, None])
    table.refuse(given & (variances[:, 0] < -_ROUNDING), first, "but these are no covariance")
    roots = sigma[:, :, None] * axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return factor_column(
        np.where(given[:, None, None], ecliptic_state(roots.mT, inverse=True).mT, np.nan)
    )


def _samples_in(cell: str, epoch: float) -> SampleOrbits | None:
    """None if the cell is damaged."""
    try:
        rows = np.array(cell.split(), float).reshape(-1, 7)
    except ValueError:
        return None
    weight, states = rows[:, 0], rows[:, 1:]
    if not (np.isfinite(rows).all() and weight.min() >= 0 and abs(weight.sum() - 1) < 0.01):
        return None
    return SampleOrbits(ecliptic_state(states, inverse=True), weight / weight.sum(), epoch)


def _samples_column(table: InputTable) -> np.ndarray:
    sampled = np.full(len(table.line), None, object)
    if (column := table.find(RANGE_ORBITS)) is None:
        return sampled
    cells = table.text(column)
    epoch = _epochs(table, RANGE_EPOCH, needed=cells != "")
    for row in np.flatnonzero(cells != ""):
        sampled[row] = _samples_in(cells[row], epoch[row])
    damaged = (cells != "") & np.array([own is None for own in sampled], bool)
    table.refuse(damaged, column, "which is cut short or damaged")
    return sampled


def read_own_table(table: InputTable) -> Catalogue:
    """The rows that are sound. The table's ledger has the others."""
    check_version(table)
    if (named := table.find(*_NAMES)) is None:
        raise table.error(f"no column {_NAMES[0]!r} among {', '.join(table.headers)}")
    name, columns = table.text(named), table.require(*STATE)
    table.refuse(name == "", named, "but a name is needed")
    has_orbit = np.isfinite([table.numbers(column) for column in columns]).sum(axis=0) > 0
    state = np.column_stack([table.numbers(column, required=has_orbit) for column in columns])
    catalogue = Catalogue.of(
        name,
        Orbit(ecliptic_state(state, inverse=True), _epochs(table, EPOCH, needed=has_orbit)),
        h=table.numbers(table.find("h_mag")),
        factor=_factors(table, has_orbit),
        samples=_samples_column(table),
        quality=table.text(table.find("quality")),
        recovered=table.numbers(table.find("arc_days")) > APPARITION_DAYS,
    )
    return catalogue[table.good]
