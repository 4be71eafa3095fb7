"""The orbits in keplink's own tables: that of `fit`, and the linkages of `link`."""

import numpy as np
from jaxtyping import Bool, Float

from keplink_jax.astrometry.catalogue import Catalogue, factor_column
from keplink_jax.astrometry.non_gravitational import (
    ForceModel,
    force_column,
    parted_factor,
    usual_laws,
)
from keplink_jax.astrometry.sample_orbits import SampleOrbits
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.io.observations.designations import is_comet
from keplink_jax.io.results.mpc import APPARITION_DAYS
from keplink_jax.io.results.orbit_columns import (
    COVARIANCE,
    FORCE_COVARIANCE,
    FORCES,
    RANGE_EPOCH,
    RANGE_ORBITS,
    STATE,
    STRENGTH_COLUMNS,
)
from keplink_jax.io.tabular.input_table import InputTable, plain
from keplink_jax.io.tabular.versions import check_version
from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.dynamics.non_gravitational import STRENGTHS
from keplink_jax.kernels.dynamics.state import STATE_SIZE, Orbit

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


def root_of(covariance: Float[np.ndarray, "n k k"]) -> tuple[np.ndarray, Bool[np.ndarray, "n"]]:
    """F, where each is F F'; and whether it is a covariance at all."""
    # In units of each sigma, or the position's would drown the velocity's digits.
    sigma = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    unit = sigma + 1e-150
    variances, axes = np.linalg.eigh(covariance / unit[:, :, None] / unit[:, None])
    roots = sigma[:, :, None] * axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return roots, variances[:, 0] >= -_ROUNDING


def _covariances(
    table: InputTable, given: np.ndarray, size: int
) -> Float[np.ndarray, "n size size"]:
    """Of the state, and if the size is 9, of A1 to A3 too. What is not given is zero."""
    covariance = np.zeros((len(given), size, size))
    for name, (j, k) in (COVARIANCE | (FORCE_COVARIANCE if size > STATE_SIZE else {})).items():
        (column,) = table.require(name) if k < STATE_SIZE else (table.find(name),)
        cells = table.numbers(column, required=given & (k < STATE_SIZE))
        covariance[:, j, k] = covariance[:, k, j] = np.nan_to_num(cells)
    for k, name in zip(range(STATE_SIZE, size), STRENGTH_COLUMNS, strict=False):
        covariance[:, k, k] = np.nan_to_num(table.numbers(table.find(f"sigma_{name}"))) ** 2
    return covariance


def _factors(
    table: InputTable, has_orbit: np.ndarray, has_force: np.ndarray
) -> tuple[np.ndarray, Float[np.ndarray, "n 3 9"]]:
    """The states', as a catalogue holds them, and those of `NonGravitational`."""
    of_force = np.zeros((len(has_orbit), 3, STRENGTHS.stop))
    if (first := table.find(*COVARIANCE)) is None:
        return np.full(len(has_orbit), None, object), of_force
    given = has_orbit & np.isfinite(table.numbers(first))
    covariance = _covariances(table, given, STRENGTHS.stop if has_force.any() else STATE_SIZE)
    roots, is_sound = root_of(covariance[:, :STATE_SIZE, :STATE_SIZE])
    for row in np.flatnonzero(given & has_force):
        (joint,), (is_sound[row],) = root_of(covariance[[row]])
        roots[row], of_force[row] = parted_factor(joint)
    table.refuse(given & ~is_sound, first, "but these are no covariance")
    turned = ecliptic_state(roots.mT, inverse=True).mT
    return factor_column(np.where(given[:, None, None], turned, np.nan)), of_force


def _laws(table: InputTable, names: np.ndarray) -> Float[np.ndarray, "n 6"]:
    """A table that does not name the forces has those that the object's kind suggests."""
    forces = table.words(column := table.find(FORCES))
    if column is not None:
        known = np.isin(forces, ["", *ForceModel])
        table.refuse(~known, column, f"which is none of {', '.join(ForceModel)}")
    by_name = np.array([is_comet(name) for name in names], bool)
    return usual_laws(np.where(forces == "", by_name, forces == ForceModel.COMET))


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
    strengths = np.column_stack([table.numbers(table.find(own)) for own in STRENGTH_COLUMNS])
    factor, of_force = _factors(table, has_orbit, np.isfinite(strengths).any(axis=1))
    catalogue = Catalogue.of(
        name,
        Orbit(ecliptic_state(state, inverse=True), _epochs(table, EPOCH, needed=has_orbit)),
        h=table.numbers(table.find("h_mag")),
        factor=factor,
        force=force_column(strengths, _laws(table, name), of_force),
        samples=_samples_column(table),
        quality=table.text(table.find("quality")),
        recovered=table.numbers(table.find("arc_days")) > APPARITION_DAYS,
    )
    return catalogue[table.good]
