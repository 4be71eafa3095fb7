"""`python -m keplink_jax` is the `keplink` command."""

import sys

from keplink_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
