"""The version of every format that keplink writes and later reads."""

from keplink_jax.io.table import Table

FORMAT_VERSION = 1


def check_version(table: Table) -> None:
    """A table that a person made has no version column, and is read as the current format."""
    versions = table.numbers(table.find("format_version"))
    if (versions > FORMAT_VERSION).any():
        raise table.error(f"format version {versions[versions > 0].max():g} needs a newer keplink")
