"""The check at the end of `sample`, and its advice."""

import math

from torch import Tensor

from . import _diagnostics
from ._run import Run

MAX_RHAT = 1.01
MIN_ESS = 400
_ENTRIES = 4
_DRAWS = 8192  # over all chains: far more than MIN_ESS, and quick to rank


def complaints(run: Run, can_adapt: bool) -> list[str]:
    """What is wrong with a run and what to do about it, a sentence each."""
    longer = "run longer" + (", or pass adapt=True with a warm-up" if can_adapt else "")
    found = []
    for name in run:
        draws = _suspects(run[name].stored)
        if draws.shape[1] < 4:
            return ["Fewer than 4 draws a chain cannot be checked: take more."]
        rhat = float(_diagnostics.rhat(draws).max())
        ess = float(_diagnostics.ess_bulk(draws).minimum(_diagnostics.ess_tail(draws)).min())
        if math.isnan(ess):
            found.append(
                f"A chain of {name} never moved, so R-hat and ESS mean nothing: lower lr"
                + (", or pass adapt=True with a warm-up." if can_adapt else ", if T is not 0.")
            )
        elif rhat > MAX_RHAT:
            found.append(
                f"R-hat of {name} is {rhat:.3f}, above {MAX_RHAT}: {longer}. If it stays high, the "
                "chains sit in different modes: raise replicas, to 10 say."
            )
        elif ess < MIN_ESS:
            found.append(f"The ESS of {name} is {ess:.0f}, below {MIN_ESS}: {longer}.")
    found = found[:3]
    if run.acceptance_rate is not None and run.acceptance_rate.mean() < 0.1:
        rate = run.acceptance_rate.mean()
        found.append(f"The acceptance rate is only {rate:.3f}: lower lr, or adapt it.")
    if run.round_trips == 0:
        found.append("No replica made a round trip: take more draws, or change replicas.")
    return found


def _suspects(stored: Tensor) -> Tensor:
    """The few entries whose chains differ most, thinned, since ranking all would take long."""
    chains, draws, entries = stored.shape
    thinned = stored[:, :: max(draws // max(_DRAWS // chains, 32), 1)]
    if entries <= _ENTRIES or draws < 4:
        return thinned
    scores = _diagnostics.plain_rhat(_diagnostics.split(thinned.permute(2, 0, 1)))
    return thinned[:, :, scores.nan_to_num(math.inf).topk(_ENTRIES).indices]
