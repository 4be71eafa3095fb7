"""`keplink calibrate` and `score`: what a finished run says of its stations, and of itself."""

import json
from argparse import Namespace

from keplink_jax.api.calibration import calibrate
from keplink_jax.api.scoring import score
from keplink_jax.cli.common import check_output, deliver
from keplink_jax.cli.console import print_table
from keplink_jax.io.lists import read_truth
from keplink_jax.io.results.link_result import read_result


def run_calibrate(options: Namespace) -> None:
    check_output(options)
    table = calibrate(read_result(options.result))
    shown = [name for name in table.column_names if name != "format_version"]
    if options.out is not None:
        print_table([table], shown)
    deliver(options, [table], shown)


def run_score(options: Namespace) -> None:
    found = score(read_result(options.result), read_truth(options.truth))
    print(json.dumps({name: round(value, 4) for name, value in found._asdict().items()}))
