"""One object of JPL's small-body database, in JSON, with its forces and covariance."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.non_gravitational import parted_factor
from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.orbits.element_tables import LAW, STRENGTHS, read_element_table
from keplink_jax.io.orbits.own_tables import root_of
from keplink_jax.io.orbits.published import catalogue_of
from keplink_jax.io.tabular.json_rows import malformed_json, table_of_items
from keplink_jax.kernels.dynamics.elements import Conic
from keplink_jax.kernels.stages.known import conic_slopes
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.tiles import Tiled

_SLOPES = Tiled(conic_slopes, lanes=1)
# The covariance's labels in the order of `conic_slopes`, with the size of each one's unit.
_ELEMENTS = {"q": 1, "e": 1, **dict.fromkeys(("i", "node", "peri"), np.pi / 180), "tp": -1}
_NOT_MODELLED = "orbits with a force that is not modelled, read without it and their covariance"


def is_jpl_object(data: bytes) -> bool:
    return b'"elements"' in data and b'"orbit"' in data


def _values(listed: list[dict[str, Any]] | None) -> dict[str, str]:
    return {own["name"]: own["value"] for own in listed or ()}


def _joint_factor(row: dict[str, str], covariance: dict[str, Any]) -> np.ndarray:
    """Of the state and A1 to A3. The error of a comet's delay counts only through theirs."""
    angles = np.radians([float(row[name]) for name in ("i", "om", "w")])
    conic = Conic._make(np.array([[float(row["q"]), float(row["e"]), *angles]]).T)
    (slopes,) = _SLOPES(conic=conic, days=np.array([float(row["epoch"]) - float(row["tp"])]))
    (root,), (is_sound,) = root_of(np.array([covariance["data"]], float))
    if not is_sound:
        raise ValueError("its covariance is none")
    by_label = dict(zip(covariance["labels"], root, strict=True))
    elements = np.array([by_label[name] * unit for name, unit in _ELEMENTS.items()])
    return np.vstack([slopes @ elements, *(by_label.get(name, 0 * root[0]) for name in STRENGTHS)])


def _catalogue(reply: dict[str, Any], ledger: Ledger) -> Catalogue:
    orbit, covariance = reply["orbit"], reply["orbit"].get("covariance")
    parameters = _values(orbit.get("model_pars"))
    if parameters.keys() - {*STRENGTHS, *LAW, "AMRAT"}:
        ledger.count(_NOT_MODELLED)
        covariance = None
    row = orbit | _values(reply.get("phys_par")) | _values(orbit["elements"])
    if covariance:  # its own elements are given where its epoch is another
        row |= {"a": "", "ma": "", "epoch": covariance["epoch"]} | _values(
            covariance.get("elements")
        )
    wanted = ("epoch", "a", "q", "e", "i", "om", "w", "ma", "tp", "H", "condition_code")
    row = {name: row.get(name) for name in (*wanted, "data_arc", "last_obs")}
    row |= parameters | {"full_name": reply["object"]["fullname"]}
    catalogue = catalogue_of(read_element_table(table_of_items([row], 1, None, ledger)), ledger)
    if not (covariance and len(catalogue)):
        return catalogue
    catalogue.factor[0], rows = parted_factor(_joint_factor(row, covariance))
    if (force := catalogue.force[0]) is not None:
        catalogue.force[0] = force._replace(factor=rows)
    return replace(catalogue, relative_sigma=np.full(1, np.nan))


def read_jpl_object(data: bytes, ledger: Ledger) -> Catalogue:
    with malformed_json(ledger):
        reply = json.loads(data, parse_float=str, parse_int=str)  # which keeps the digits
    try:
        return _catalogue(reply, ledger)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        name = ledger.sources[ledger.current].name
        raise InputError(f"{name}: no orbit of JPL's small-body database: {cause}") from None
