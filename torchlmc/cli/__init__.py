"""The `torchlmc` command."""

import logging
import sys
import warnings
from collections.abc import Sequence

from .._errors import ConvergenceWarning, DivergenceError
from . import _commands
from ._arguments import build_parser

__all__ = ["main"]

_EXPECTED = (ValueError, TypeError, OSError, MemoryError, ImportError, DivergenceError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit code."""
    options = vars(build_parser().parse_args(argv))
    command = getattr(_commands, options.pop("command"))
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # a bad file raises too
    try:
        with warnings.catch_warnings(), _commands.process_group():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the verdict is printed anyway
            warnings.showwarning = lambda message, *_: _commands.say(f"note: {message}", sys.stderr)
            command(**options)
    except _EXPECTED as error:
        print("torchlmc: error:", *(str(error) or repr(error)).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resume = "; the same command continues from the checkpoint" * ("checkpoint" in options)
        print(f"torchlmc: interrupted{resume}", file=sys.stderr)
        return 130
    return 0
