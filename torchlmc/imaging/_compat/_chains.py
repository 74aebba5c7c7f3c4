"""The states of image chains and tiles that earlier releases saved."""

from typing import Any

from ...inference import Checkpoint
from ._verdicts import judged_as_released


class MigratingCheckpoint(Checkpoint):
    """Adds the entries that a state of its release did not have."""

    def load(self) -> dict[str, Any] | None:
        state = super().load()
        if state and "chain" in state:
            state["chain"].setdefault("shortening", 1.0)
            (recorder,) = state["recorders"]
            recorder.setdefault("goal", None)
            # With no batch means, the draws so far count as one stretch.
            drift = recorder.setdefault("drift", {"count": 0, "mean": None, "between": None})
            drift.setdefault("stretches", 4 * bool(drift["count"]))
        elif state and state.get("numbers") and not state.get("checks"):
            state["checks"] = judged_as_released(state["numbers"])
        if state and (regions := state.get("regions")):
            regions.setdefault("shifts", regions["draws"][:0])
        return state
