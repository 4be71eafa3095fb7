"""Catalogues with named columns: JPL's small-body query, the MPC's JSON, and its `mpc_orbits`."""

import numpy as np
import pyarrow.compute as pc

from keplink_jax.astrometry.non_gravitational import PRESSURE_PER_AREA, force_column, usual_laws
from keplink_jax.astrometry.timescales import MJD_ZERO, historical_to_mjd
from keplink_jax.io.observations.designations import is_comet, usual_name
from keplink_jax.io.orbits.published import Published, uncertainty_codes
from keplink_jax.io.tabular.dates import mjd_of_iso
from keplink_jax.io.tabular.input_table import InputTable, plain

_NAMES = (
    *("full_name", "Designation_and_name", "Number", "Principal_desig", "pdes", "permid"),
    *("unpacked_primary_provisional_designation", "packed_primary_provisional_designation"),
    "designation",
)
_PASSAGE = ("tp", "peri_time")
_ELEMENTS = {
    "a": ("a",),
    "q": ("q", "Perihelion_dist"),
    "e": ("e",),
    "inclination": ("i",),
    "node": ("om", "Node"),
    "perihelion": ("w", "Peri", "argperi"),
    "mean_anomaly": ("ma", "M", "mean_anomaly"),
}
_OTHERS = {
    "h": ("H",),
    "arc_days": ("data_arc", "Arc_length", "arc_length_total"),
    "apparitions": ("Num_opps", "nopp"),
}
# The MPC's table has these in OrbFit's models and units, which are not JPL's.
_MPC_FORCES = ("yarkovsky", "srp", "a1", "a2", "a3")
UNREAD_FORCES = "orbits with a force that is not modelled, read without it or a covariance"
_MOST_FORCE = 1e-4  # au/day^2: a third of the Sun's pull at the Earth
STRENGTHS, LAW = ("A1", "A2", "A3"), ("ALN", "R0", "NM", "NN", "NK", "DT")
_FIRST_JULIAN_DATE = 1e6  # an epoch beyond this is no MJD
_DAILY_SHARE = 0.01  # of its state, by which a body moves in a day


def is_element_table(names: list[str]) -> bool:
    """Given plain column names."""
    needed = (_ELEMENTS[name] for name in ("e", "inclination", "node", "perihelion"))
    return all(any(plain(own) in names for own in options) for options in needed)


def _last_digit(table: InputTable, column: int | None) -> np.ndarray:
    """Its step in each cell; 0 for an empty or whole number, which is taken as exact."""
    if column is None:
        return np.zeros(len(table.line))
    found = pc.extract_regex(
        table.strings(column), r"\.(?P<digits>\d+)(?:[eE]\+?(?P<power>-?\d+))?$"
    )
    digits, power = found.flatten()
    exponent = (
        pc.if_else(pc.equal(power, ""), "0", power).cast("float64").to_numpy(zero_copy_only=False)
    )
    decimals = pc.utf8_length(digits).cast("float64").to_numpy(zero_copy_only=False)
    return np.asarray(np.nan_to_num(10 ** np.minimum(exponent - decimals, 0)))


def _date(table: InputTable, names: tuple[str, ...], parts: tuple[str, ...]) -> np.ndarray:
    """From a Julian date or an MJD, or else from a year, a month and a day."""
    if (column := table.find(*names)) is not None:
        date = table.numbers(column)
        grouped = pc.match_substring_regex(table.strings(column), r"^\d\d[.,]\d{3}$")
        table.refuse(grouped.to_numpy(zero_copy_only=False), column, "with a mark of thousands")
        is_modified = "mjd" in plain(table.headers[column])
        return np.where(is_modified | (np.abs(date) < _FIRST_JULIAN_DATE), date, date - MJD_ZERO)
    return historical_to_mjd(*(table.numbers(table.find(part)) for part in parts))


def _names(table: InputTable) -> np.ndarray:
    columns = [column for name in _NAMES if (column := table.find(name)) is not None]
    if not columns:
        raise table.error(
            f"no column of names, such as {_NAMES[0]}, among {', '.join(table.headers)}"
        )
    text = table.text(None)
    for column in columns:
        text = np.where(text == "", table.words(column), text)
    table.refuse(text == "", columns[0], "but a name is needed")
    return np.array(list(map(usual_name, text)), object)


def _forces(table: InputTable, names: np.ndarray) -> np.ndarray:
    """JPL's parameters. Their sigmas are taken as independent."""

    def numbers(*headers: str) -> np.ndarray:
        return np.column_stack([table.numbers(table.find(header)) for header in headers])

    is_the_mpcs = table.find("argperi") is not None
    if is_the_mpcs:
        table.ledger.count(UNREAD_FORCES, np.nan_to_num(numbers(*_MPC_FORCES)).any(axis=1).sum())
    if is_the_mpcs or table.find(*STRENGTHS, "AMRAT") is None:
        return np.full(len(names), None)
    strengths, given = np.nan_to_num(numbers(*STRENGTHS)), numbers(*LAW)
    strengths[:, :1] += PRESSURE_PER_AREA * np.nan_to_num(numbers("AMRAT"))
    for k, name in enumerate(STRENGTHS):
        if (column := table.find(name)) is not None:
            table.refuse(np.abs(strengths[:, k]) > _MOST_FORCE, column, "which is not in au/day^2")
    if (column := table.find("R0")) is not None:
        table.refuse(table.numbers(column) <= 0, column, "but a distance is needed")
    # A law that is spelt out differs from that of water ice, whatever the object.
    is_icy = np.array([is_comet(name) for name in names], bool) | np.isfinite(given).any(axis=1)
    sigma = np.nan_to_num(numbers(*(f"{name}_sigma" for name in STRENGTHS)))
    laws = np.where(np.isnan(given), usual_laws(is_icy), given)
    return force_column(strengths, laws, sigma[..., None] * np.eye(3, 9, 6))


def read_element_table(table: InputTable) -> Published:
    """The rows that are sound. The table's ledger has the others."""
    columns = {name: table.find(*options) for name, options in (_ELEMENTS | _OTHERS).items()}
    for name in ("e", "inclination", "node", "perihelion"):
        if columns[name] is None:
            table.require(_ELEMENTS[name][0])
    epoch = _date(table, ("epoch_mjd", "epoch"), ("Epoch_year", "Epoch_month", "Epoch_day"))
    passage = ("Year_of_perihelion", "Month_of_perihelion", "Day_of_perihelion")
    if columns["a"] is None and columns["q"] is None:
        raise table.error("a column a or q is needed")
    if table.find(*_PASSAGE, passage[0]) is None and (
        columns["mean_anomaly"] is None or table.find("epoch_mjd", "epoch") is None
    ):
        raise table.error("a column tp is needed, or else ma and epoch")

    values = {name: table.numbers(column) for name, column in columns.items()}
    step = {name: _last_digit(table, columns[name]) for name in _ELEMENTS}
    size = np.where(
        np.isnan(values["a"]),
        step["q"] / np.maximum(values["q"], 1e-9),
        step["a"] / np.maximum(abs(values["a"]), 1e-9),
    )
    steps = [step[name] for name in ("inclination", "node", "perihelion", "mean_anomaly")]
    angles = np.radians(np.max(steps, axis=0))
    passage_step = _last_digit(table, table.find(*_PASSAGE, passage[-1]))
    timing = _DAILY_SHARE * passage_step * np.isnan(values["mean_anomaly"])
    codes, seen = (
        table.text(table.find("condition_code", "U", "u_param")),
        table.text(table.find("last_obs")),
    )
    dates = {text: mjd_of_iso(text) for text in set(seen)}
    return Published.of(
        table.line,
        name=(names := _names(table)),
        force=_forces(table, names),
        epoch=epoch,
        perihelion_date=_date(table, _PASSAGE, passage),
        rounding=np.fmax.reduce([size, step["e"], angles, timing]),
        u=uncertainty_codes(codes),
        last_seen=np.array([dates[text] for text in seen], float),
        **values,
    )[table.good]
