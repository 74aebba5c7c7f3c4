"""One file for each check, of a potential before a run or of the draws after it."""

from ._averaging import averaging
from ._collapse import collapse
from ._divergences import MOST_DIVERGENT, divergent_share
from ._mixing import complaints, lies_in_modes, worst_entries
from ._remedies import Remedies
from ._rounding import rounding
from ._stranded import Stranded
