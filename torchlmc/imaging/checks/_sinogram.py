"""Two faults of a CT scan that the scene can absorb, so that the residual does not show them."""

from dataclasses import dataclass
from typing import Self

import torch

from ..estimation import unabsorbed
from ..model import Trait
from ._base import Check, CheckInputs, Findings, Judgement


@dataclass
class AxisCheck(Check):
    """A score test of the rotation axis: by how many bins the views should move, and its error.

    The scene has followed the wrong axis, so the true offset is about twice as large.
    """

    axis_offset: float
    axis_offset_error: float

    name = "rotation axis"
    needs = Trait.RAYS | Trait.MEAN
    max_offset, max_score = 0.1, 4.0  # It must exceed both, in bins and in standard errors.

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self | None:
        assert inputs.mean is not None
        assert inputs.mean_residual is not None
        model, scene = inputs.model, inputs.scene
        slope = torch.gradient(model.likelihood.operator(inputs.mean[None]), dim=-1)[0]
        change = -slope * model.likelihood.sensitivity(scene)
        information = float((change * unabsorbed(model, scene, change)).sum())
        if not information > 0:
            return None
        return cls(float((change * inputs.mean_residual).sum()) / information, information**-0.5)

    def judge(self, found: Findings) -> Judgement:
        if abs(self.axis_offset) <= max(self.max_offset, self.max_score * self.axis_offset_error):
            return Judgement(self.name, True, "The views agree with the operator's rotation axis.")
        side = "last" if self.axis_offset > 0 else "first"
        text = (
            "The rotation axis seems wrong: the views put it about "
            f"{2 * abs(self.axis_offset):.1f} bins nearer the detector's {side} bin than the "
            "operator does, which smears every edge. Correct the geometry, or use linops.Radon, "
            "whose axis is fitted."
        )
        return Judgement(self.name, False, text)


@dataclass
class TruncationCheck(Check):
    """Detects truncated projections, from bright end rays and a bright rim in the scene.

    Matter outside the grid is reconstructed on its rim, and biases all other values upwards. A
    wider grid has room for it, but then the solution is not unique. `rim_views` is the fraction of
    the views that see the grid's rim.
    """

    end_rays: float
    rim_brightness: float
    rim_views: float

    name = "field of view"
    needs = Trait.RAYS | Trait.MEAN
    # At that brightness a disc's values are some 3% too high.
    max_end_rays, max_rim_brightness, min_rim_views = 0.1, 2.0, 0.9

    @classmethod
    def measure(cls, inputs: CheckInputs) -> Self:
        assert inputs.mean is not None
        likelihood = inputs.model.likelihood
        scene = likelihood.to_frame(inputs.mean)
        rays = likelihood.operator(scene[None].to(inputs.mean))[0].abs()
        # Every view sees the middle of each side, and only some see the corners.
        sides = [scene.abs().rot90(turns, (-2, -1)).tensor_split(5, -1)[2] for turns in range(4)]
        rims, insides = (
            torch.stack([side[..., round(depth * side.shape[-2]), :].mean() for side in sides])
            for depth in (0, 1 / 8)
        )
        brightness = (rims / insides.maximum(insides.mean())).max()
        point = torch.zeros_like(inputs.scene)
        point[..., 1, point.shape[-1] // 2] = 1
        seen = likelihood.operator(point)[0].abs().sum(1)
        views = (seen > seen.max() / 10).float().mean()
        return cls(float(rays[:, [0, -1]].mean() / rays.mean()), float(brightness), float(views))

    def judge(self, found: Findings) -> Judgement:
        is_piled = self.rim_brightness > self.max_rim_brightness
        if self.end_rays <= self.max_end_rays or not (
            is_piled or self.rim_views < self.min_rim_views
        ):
            return Judgement(self.name, True, "The sample fits within the field of view.")
        effect = (
            "The views do not settle how much lies outside, so all values may be off by a tenth"
        )
        if is_piled:
            effect = (
                "What lies outside the grid was put on its rim, which is "
                f"{self.rim_brightness:.1f} times as dense as the inside, and all values are too "
                "high"
            )
        text = (
            "The sample is wider than the detector, whose end rays still pass through matter. "
            f"{effect}. Shapes and local differences still hold. For true values, scan the whole "
            "width of the sample."
        )
        return Judgement(self.name, False, text)
