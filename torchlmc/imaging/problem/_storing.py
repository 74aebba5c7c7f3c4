"""A problem's estimates as plain values. The keys are those of the checkpoint's format."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..estimation import Compressed, NoiseCurve, Palette
from ..model.noise import Camera, Clipping, Gaussian, Noise, Sensor, Spectrum, Srgb
from ._mosaic import Colour
from ._pixels import Pixels
from ._problem import Fitted, Problem, Scene, Term

_NOISES = {"gaussian": Gaussian, "camera": Camera, "jpeg": Compressed}
_NOISES |= {"sensor": Sensor, "srgb": Srgb}

State = dict[str, Any]


def stored(problem: Problem) -> State:
    """All that was estimated. What the user gave is not in it."""
    scene, term, pixels = problem.scene, problem.term, problem.term.read
    return {
        "scene": [scene.shape, scene.spacing, scene.background],
        "prior": [problem.scale, problem.has_forms, problem.form],
        "palette": problem.palette and list(problem.palette),
        "index": [*map(int, pixels.index)],
        "colour": pixels.colour and [pixels.colour.name, pixels.colour.cell.tolist()],
        "defects": None if pixels.defects is None else pixels.defects.nonzero(),
        "map_factor": float(pixels.map_factor),
        "forward": term.forward.state_dict(),
        "noise": term.noise and _stored_noise(term.noise),
        "clipping": [*map(float, term.clipping)],
        "spectrum": term.spectrum and [*map(float, term.spectrum)],
        "curve": term.curve and [np.asarray(part).tolist() for part in term.curve],
        "sigma": term.sigma,
        "errors": term.errors,
        "coil_noises": term.coil_noises and list(term.coil_noises),
    }


def restored(state: State, given: Problem) -> Problem:
    """The inverse of `stored`. `given` holds what the user gave for that image."""
    source, defects, curve = given.term.read.source, None, state["curve"]
    if state["defects"] is not None:
        defects = torch.zeros(source.layout.size, dtype=torch.bool, device="cpu")
        defects[state["defects"].unbind(1)] = True
    colour = state["colour"] and Colour(state["colour"][0], np.array(state["colour"][1]))
    term = Term(
        Pixels(source, tuple(state["index"]), colour, defects, state["map_factor"]),
        given.term.forward.with_state(state["forward"]),
        state["noise"] and _restored_noise(state["noise"], given.term.noise),
        Clipping(*state["clipping"]),
        state["spectrum"] and Spectrum(*state["spectrum"]),
        curve and NoiseCurve(*(np.array(v) if isinstance(v, list) else v for v in curve)),  # type: ignore[arg-type]
        state["sigma"],
        errors=state.get("errors", {}),
        coil_noises=Fitted(*state["coil_noises"]) if state.get("coil_noises") else None,
    )
    problem = Problem(Scene(*state["scene"]), (term,), given.prior, given.device, *state["prior"])
    return replace(problem, palette=Palette(*state["palette"])) if state.get("palette") else problem


def _stored_noise(noise: Noise) -> State:
    kind = next((name for name, kind in _NOISES.items() if type(noise) is kind), "given")
    estimates = {
        name: _stored_noise(value) if isinstance(value, Noise) else np.asarray(value).tolist()
        for name, value in noise.estimates().items()
    }
    return {"kind": kind, "estimates": estimates}


def _restored_noise(state: State, given: Any) -> Noise:
    estimates = {
        name: _restored_noise(value, given) if isinstance(value, dict) else value
        for name, value in state["estimates"].items()
    }
    if state["kind"] != "given":
        return object.__new__(_NOISES[state["kind"]]).replaced(**estimates)
    return given.replaced(**estimates) if estimates else given
