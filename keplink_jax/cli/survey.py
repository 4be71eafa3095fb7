"""`keplink simulate`."""

from argparse import Namespace

from keplink_jax.cli.console import print_table
from keplink_jax.io.files import refuse_overwrite
from keplink_jax.runtime.errors import InputError
from keplink_jax.simulation.survey import DEFAULT_NOISE_ARCSEC, FILES, simulate


def run(options: Namespace) -> None:
    for name in FILES if options.out else ():
        refuse_overwrite(options.out / name, options.overwrite)
    noise, clocks = dict(options.noise), dict(options.clock_offset)
    if "" in clocks:
        raise InputError("--clock-offset names its station, as in F51=5")
    survey = simulate(
        options.objects,
        populations=options.population,
        stations=options.station,
        cadence=options.cadence,
        tracklets=options.tracklets,
        years=options.years,
        noise_arcsec=dict.fromkeys(options.station, noise.pop("", DEFAULT_NOISE_ARCSEC)) | noise,
        clock_offset_s=clocks,
        unrelated=options.unrelated,
        n_body=not options.two_body,
        seed=options.seed,
        ungrouped=options.ungrouped,
        false_share=options.false_share,
    )
    if options.out is None:
        print_table([survey.observations])
        return
    survey.write(options.out, overwrite=options.overwrite)
    observations, truth, _ = (options.out / name for name in FILES)
    noun = "tracklets" if "tracklet" in survey.truth.column_names else "detections"
    print(f"{len(survey.truth):,} {noun} in {observations}; their objects in {truth}")
