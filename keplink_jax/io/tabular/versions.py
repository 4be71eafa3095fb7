"""The version of every format that keplink writes and later reads."""

import numpy as np

from keplink_jax.io.tabular.input_table import InputTable

FORMAT_VERSION = 1


def check_version(table: InputTable) -> None:
    """A table that a person made has no version column, and is read as the current format."""
    versions = table.numbers(table.find("format_version"))
    if (versions > FORMAT_VERSION).any():
        raise table.error(f"format version {np.nanmax(versions):g} needs a newer keplink")
