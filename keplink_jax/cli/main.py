"""The entry point: run a command, and turn failures into messages and exit codes."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence

from keplink_jax.cli.parser import build_parser
from keplink_jax.runtime.errors import InputError, naming_flags
from keplink_jax.runtime.messages import announcing_compilation, warn


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.freeze()  # or every full collection would go through all that JAX has imported
    # A batch system ends a job with SIGTERM; it deserves the same checkpoint as Ctrl-C.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with naming_flags(), announcing_compilation():
            options.run(options)
        sys.stdout.flush()
    except InputError as error:
        warn(f"keplink: error: {error}")
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        warn(f"keplink: error: {error.filename or 'cannot write'}: {error.strerror or error}")
        return 2
    except KeyboardInterrupt:
        resumes = options.command == "link" and options.out
        warn("keplink: interrupted" + ("; the same command resumes the run" if resumes else ""))
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, previous)
        gc.unfreeze()
    return 0
