"""The one exception that bad input raises."""


class InputError(ValueError):
    """A file, table or option cannot be used. The message names the place, the cause and any remedy."""
