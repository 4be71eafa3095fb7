"""An export keeps what it was given, so that reading it back changes no weight."""

from dataclasses import replace

import numpy as np
import pytest

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.io.observations.ades import format_psv
from keplink_jax.io.observations.obs80_writer import format_obs80

PLACES = [
    "10 11 12.134+14 15 16.12",
    "10 11 12.1  -00 00 16.1 ",
    "10 11 12    +14 15 00   ",
    "10 11.25    +14 15.3    ",
    "10 11.2     -14 15      ",
]
RECORDS = "".join(
    f"     t{k}{j:<2}    {note}{kind}{year} 03 02.301234{place}{'':9}{light}{'':5}675\n"
    for j, (year, kind) in enumerate(
        (year, kind) for year in (1955, 2020) for kind in " APNHnEcCBTMe"
    )
    for k, place in enumerate(PLACES)
    for note, light in [[(" ", "17.25Bc"), ("K", "      z"), ("=", "     R ")][(j + k) % 3]]
)


def assert_same_weights(after, before):
    np.testing.assert_allclose(after.sigma, before.sigma, rtol=1e-9)
    np.testing.assert_array_equal(as_internal(after).shared_sigma, as_internal(before).shared_sigma)


def test_80_columns_come_back_letter_for_letter(read):
    before = read(RECORDS)
    assert len(np.unique(before.sigma)) == 8  # plates and cameras, each with four roundings
    assert format_obs80(as_internal(before).records, before.tracklets) == RECORDS


@pytest.mark.parametrize("writers", [[format_psv], [format_psv, format_obs80]], ids=len)
def test_weights_survive_another_format(read, writers):
    after = before = read(RECORDS)
    for write in writers:
        after = read(write(as_internal(after).records, after.tracklets))
    assert_same_weights(after, before)


def test_plates_survive_a_run_and_its_folder(read, keplink, tmp_path):
    seen = kl.read_observations(kl.simulate(1, cadence="fortnight").observations)
    records = as_internal(seen).records
    given = np.resize(np.array(["P", "A", "", "n"], object), len(records))
    mode = np.resize(np.array(["PHO", "UNK", "UNK", "VID"], object), len(records))
    text = format_obs80(replace(records, note_2=given, mode=mode), seen.tracklets[seen.tracklet])
    lines = sorted(f"{line[:13]}={line[14:70]}Bz{line[72:]}" for line in text.splitlines())
    kl.link(read("\n".join(lines)), progress=False).write(tmp_path / "out")
    exported = keplink("export", tmp_path / "out", "--format", "obs80")
    assert {line[12:] for line in exported.out.splitlines()} == {line[12:] for line in lines}
    assert ({line[14] for line in lines}, exported.err) == (set("PA n"), "")


def test_errors_that_80_columns_cannot_hold_are_not_dropped_in_silence(result, keplink, tmp_path):
    result.write(tmp_path)
    said = keplink("export", tmp_path, "L000001", "--format", "obs80").err
    assert "cannot hold the errors of 24 detections" in said
