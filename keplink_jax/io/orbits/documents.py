"""Orbits that come as a JSON document each, with a covariance: JPL's, and the MPC's `mpc_orb`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.non_gravitational import parted_factor
from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.orbits.element_tables import LAW, STRENGTHS, UNREAD_FORCES, read_element_table
from keplink_jax.io.orbits.own_tables import root_of
from keplink_jax.io.orbits.published import catalogue_of
from keplink_jax.io.tabular.json_rows import malformed_json, table_of_items, top_items
from keplink_jax.kernels.dynamics.elements import Conic
from keplink_jax.kernels.stages.known import conic_slopes
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.tiles import Tiled

_SLOPES = Tiled(conic_slopes, lanes=1)
# The covariance's labels in the order of `conic_slopes`, with the size of each one's unit.
_ELEMENTS = {"q": 1, "e": 1, **dict.fromkeys(("i", "node", "peri"), np.pi / 180), "tp": -1}
_MPC_ELEMENTS = {"q": "q", "e": "e", "i": "i", "node": "om", "argperi": "w", "peri_time": "tp"}
_MPC_MARK = b'"coefficient_values"'


class _Document(NamedTuple):
    row: dict[str, Any]  # as a row of JPL's tables
    covariance: dict[str, Any] | None  # its `labels` and `data`


def holds_documents(data: bytes) -> bool:
    return _MPC_MARK in data or (b'"elements"' in data and b'"orbit"' in data)


def _values(listed: list[dict[str, Any]] | None) -> dict[str, str]:
    return {own["name"]: own["value"] for own in listed or ()}


def _from_jpl(reply: dict[str, Any], ledger: Ledger) -> _Document:
    orbit, covariance = reply["orbit"], reply["orbit"].get("covariance")
    parameters = _values(orbit.get("model_pars"))
    if parameters.keys() - {*STRENGTHS, *LAW, "AMRAT"}:
        ledger.count(UNREAD_FORCES)
        covariance = None
    row = orbit | _values(reply.get("phys_par")) | _values(orbit["elements"])
    if covariance:  # its own elements are given where its epoch is another
        row |= {"a": "", "ma": "", "epoch": covariance["epoch"]} | _values(
            covariance.get("elements")
        )
    wanted = ("epoch", "a", "q", "e", "i", "om", "w", "ma", "tp", "H", "condition_code")
    row = {name: row.get(name) for name in (*wanted, "data_arc", "last_obs")}
    return _Document(row | parameters | {"full_name": reply["object"]["fullname"]}, covariance)


def _from_the_mpc(orbit: dict[str, Any], ledger: Ledger) -> _Document:
    names, cells = orbit["COM"]["coefficient_names"], orbit["COM"].get("covariance") or {}
    values = dict(zip(names, orbit["COM"]["coefficient_values"], strict=True))
    fit = orbit.get("orbit_fit_statistics") or {}
    row = {ours: values[theirs] for theirs, ours in _MPC_ELEMENTS.items()}
    row |= orbit["designation_data"] | {name: fit.get(name) for name in ("U_param", "nopp")}
    row |= {"epoch": orbit["epoch_data"]["epoch"], "H": orbit.get("magnitude_data", {}).get("H")}
    if len(names) > len(_ELEMENTS):  # OrbFit's forces are not JPL's
        ledger.count(UNREAD_FORCES)
    if len(names) > len(_ELEMENTS) or cells.get("cov00") is None:
        return _Document(row, None)
    places = [names.index(name) for name in _MPC_ELEMENTS]
    data = [[cells[f"cov{min(j, k)}{max(j, k)}"] for k in places] for j in places]
    return _Document(row, {"labels": list(_ELEMENTS), "data": data})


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


def _catalogue(given: dict[str, Any], number: int, ledger: Ledger) -> Catalogue:
    row, covariance = (_from_jpl if "orbit" in given else _from_the_mpc)(given, ledger)
    catalogue = catalogue_of(
        read_element_table(table_of_items([row], number, None, ledger)), ledger
    )
    if not (covariance and len(catalogue)):
        return catalogue
    catalogue.factor[0], rows = parted_factor(_joint_factor(row, covariance))
    if (force := catalogue.force[0]) is not None:
        catalogue.force[0] = force._replace(factor=rows)
    return replace(catalogue, relative_sigma=np.full(1, np.nan))


def _unwrapped(items: Iterable[Any]) -> Iterator[Any]:
    """The MPC's service answers with lists in lists, and with its HTTP status beside them."""
    for item in items:
        if isinstance(item, dict) and "mpc_orb" in item:
            item = [item["mpc_orb"]]
        if isinstance(item, list):
            yield from _unwrapped(item)
        elif isinstance(item, dict):
            yield item


def read_documents(data: bytes, ledger: Ledger) -> Iterator[Catalogue]:
    """One, a list of them, or one on each line. They are numbered from 1."""
    with malformed_json(ledger):
        for number, given in enumerate(_unwrapped(top_items(data.decode(errors="replace"))), 1):
            try:
                yield _catalogue(given, number, ledger)
            except InputError:
                raise
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                ledger.refuse(number, f"no orbit of JPL's or the MPC's: {cause}")
