"""The `torchlmc` command."""

import logging
import sys
import warnings
from collections.abc import Sequence

from .._errors import ConvergenceWarning
from . import _commands
from ._arguments import build_parser
from ._shared import EXPECTED, one_line, process_group, say

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit code."""
    options = vars(build_parser().parse_args(argv))
    command = getattr(_commands, options.pop("command"))
    # A bad file also raises an exception, so tifffile's log would only repeat the error.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), process_group():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the verdict is printed anyway
            warnings.showwarning = lambda message, *_: say(f"note: {message}", sys.stderr)
            return command(**options) or 0
    except EXPECTED as error:
        print("torchlmc: error:", one_line(error), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        is_saved = "checkpoint" in options or command is _commands.restore
        resume = "; the same command continues from the checkpoint" if is_saved else ""
        print(f"torchlmc: interrupted{resume}", file=sys.stderr)
        return 130
