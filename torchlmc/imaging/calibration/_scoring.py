"""A step of Fisher scoring for the parameters of any forward model."""

import torch
from torch import Tensor

from ..estimation import unabsorbed
from ..forward import Forward, whole_window
from ..model import Model

# These are shares of the spread of the data. A finite difference changes them by the first, which
# is far above rounding, and a step by at most the second, within which the operator is near linear.
_DIFFERENCE, _MOST_CHANGE = 0.01, 0.3
_DAMPING = 1e-4  # times the information for a known scene; holds unidentifiable parameters fixed


class Scoring:
    """Moves a forward model's `parameters` up the marginal likelihood, a step for each round.

    Attributes:
        errors: The standard error of each parameter, after the last step.
        is_settled: Whether that step was within twice the errors.
    """

    def __init__(self, forward: Forward) -> None:
        self._shapes = {name: value.shape for name, value in forward.parameters.items()}
        self._rate, self._last = 1.0, torch.zeros((), device="cpu")
        self.errors: dict[str, Tensor] = {}
        self.is_settled = not self._shapes

    def _named(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([shape.numel() for shape in self._shapes.values()])
        return {k: part.view(shape) for (k, shape), part in zip(self._shapes.items(), parts)}  # noqa: B905

    def stepped(self, forward: Forward, model: Model, draws: Tensor) -> Forward:
        """The forward model after one step, from draws of the model that it gives."""
        if not self._shapes:
            return forward
        values = torch.cat([value.flatten() for value in forward.parameters.values()])
        likelihood, window = model.likelihood, whole_window(model.observation.y.shape)
        scenes = (draws * likelihood.unit + likelihood.offset).to(model.observation.y)
        spread = float(forward.expected(scenes[-1:], window).std())

        def change(move: Tensor, scenes: Tensor) -> Tensor:
            ahead, behind = (forward.at(**self._named(values + one)) for one in (move, -move))
            return (ahead.expected(scenes, window) - behind.expected(scenes, window)) / 2

        # Each parameter is measured in units of the step that changes the data by `_DIFFERENCE`.
        nudges, slopes = values.abs().clamp_min(1e-3) * _DIFFERENCE, []
        for number, way in enumerate(torch.eye(len(values), device="cpu")):
            for _ in range(3):
                size = float(change(nudges * way, scenes[-1:]).square().mean().sqrt()) / spread
                nudges[number] *= min(_DIFFERENCE / (size + 1e-30), 100)
            slopes.append(change(nudges * way, scenes) / likelihood.unit)
        # The prior's scale is fitted anew in each round, and acts as a gain on the operator. So the
        # parameters get only what a gain does not explain.
        slopes.append(_DIFFERENCE * likelihood.operator(draws))
        changes = torch.stack(slopes).to(draws) * likelihood.sensitivity(draws[-1:])
        score = (changes * likelihood.residual(draws)).flatten(2).sum(2).mean(1).cpu().double()
        last = changes[:, -1]
        left = unabsorbed(model, draws[-1:], last)
        last, left = (part.flatten(1).cpu().double() for part in (last, left))
        fisher = last @ left.T + (_DAMPING * last.square().sum(1) + 1e-30).diag()
        covariance = torch.linalg.inv((fisher + fisher.T) / 2)
        move, errors = (covariance @ score)[:-1], covariance.diagonal()[:-1].abs().sqrt()
        # A parameter that only scales the operator is confounded with the scene's brightness,
        # so it is not moved.
        images = forward.on(window)(scenes[-1:]).flatten(1)
        likeness = torch.cosine_similarity(torch.stack(slopes)[:-1, -1].flatten(1), images)
        move *= likeness.abs().cpu() < 1 - _DAMPING
        # Far from the answer the scene absorbs most of the misfit, and a plain step is too short.
        # So, as in Rprop, the steps lengthen while they keep their direction, and halve at a turn.
        agreement = (move * self._last / errors**2).sum()
        self._rate *= 0.5 if agreement < 0 else 1.5 if agreement > 4 * len(move) else 1
        self._last = move * min(self._rate, _MOST_CHANGE / _DIFFERENCE / float(move.norm() + 1e-30))
        self.is_settled = bool((self._last / errors).square().mean() < 4)
        self.errors = self._named(errors.hypot(self._last) * nudges)
        return forward.at(**self._named(values + self._last * nudges))
