"""Which catalogued object each tracklet is: the job of `keplink identify`."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import as_table, listed_inputs
from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.records import Ledger
from keplink_jax.data.detections import DetectionTable
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.orbits.recognise import OrbitInput, read_catalogues
from keplink_jax.known.identities import STAGE, identify_tracklets
from keplink_jax.known.tables import identity_table
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import warn


class Known(NamedTuple):
    catalogue: Catalogue
    ledger: Ledger  # of its files

    @classmethod
    def read(
        cls,
        given: OrbitInput | Sequence[OrbitInput],
        *,
        skip_bad: bool = False,
        encoding: str | None = None,
        told: bool = True,
    ) -> "Known":
        """`told` says on stderr what was read and what was left out."""
        ledger = Ledger(skip_bad)
        inputs: Sequence[OrbitInput] = listed_inputs(given)
        known = cls(read_catalogues(inputs, ledger, encoding), ledger)
        if told:
            warn(f"{len(known.catalogue):,} catalogued orbits")
            tell_of_omissions(ledger)
        return known

    def record(self) -> dict[str, object]:
        """For run.json."""
        inputs = [{"name": own.name, "sha256": own.sha256} for own in self.ledger.sources]
        return {"inputs": inputs, "orbits": len(self.catalogue), "notes": dict(self.ledger.counts)}


def tell_of_omissions(ledger: Ledger) -> None:
    for what, count in ledger.counts.items():
        warn(f"  {what}: {count:,}")
    for skipped in ledger.skipped():
        warn(f"  skipped {skipped.file}, line {skipped.line}: {skipped.reason}")


def identify(
    observations: Observations | Input | Sequence[Input],
    known: OrbitInput | Sequence[OrbitInput],
    *,
    skip_bad: bool = False,
    progress: bool = True,
) -> pa.Table:
    """Which catalogued object each tracklet or lone detection is.

    Args:
        observations: From `read_observations`, or anything that it reads.
        known: MPCORB or an extract, the MPC's comets, JPL's small-body JSON or CSV, or what `fit`
            or `link` gave or wrote; or a list of these. Nothing is downloaded.
        skip_bad: Go on without a catalogue's unusable lines, and list them on stderr.
        progress: Show it on stderr.

    Returns:
        A row for each tracklet. Its `object` is empty unless its `status` is "identified"; an
        "ambiguous" or "possible" one has `candidates`. The separation is in arcsec.

    >>> from keplink_jax import simulate
    >>> survey = simulate(2, tracklets=1, unrelated=1)
    >>> sorted(identify(survey.observations, survey.orbits[:2])["object"].to_pylist())
    ['', 'object1', 'object2']
    """
    seen = as_table(observations, told=progress)
    catalogues = Known.read(known, skip_bad=skip_bad, told=progress or skip_bad)
    return identify_in(seen, catalogues, progress)


def identify_in(observations: DetectionTable, known: Known, progress: bool = True) -> pa.Table:
    with progress_bars(progress) as bars:
        found = identify_tracklets(observations, known.catalogue, partial(bars.update, STAGE))
    return identity_table(observations, known.catalogue, found)
