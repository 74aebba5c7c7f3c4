"""One file for each check, of a potential before a run or of the draws after it."""

from ._averaging import averaging
from ._bounds import wells_at_bounds
from ._by_hand import warn_of_slips
from ._collapse import collapse
from ._divergences import MOST_DIVERGENT, divergent_share
from ._mixing import MIN_ESS, Worst, are_far_apart, complaints, lies_in_modes, worst_entries
from ._order import check_order
from ._potential import check_entries, check_potential
from ._refusals import watching_refusals
from ._remedies import Remedies
from ._rounding import autocast, rounding
from ._spike import has_spike, spike
from ._stranded import Stranded
