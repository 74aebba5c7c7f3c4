"""The result of `deconvolve`, and its file."""

import json
import os
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _files
from . import _diagnosis, _display

FORMAT_VERSION = 1
_ARRAYS = ("mean", "std", "lower", "upper", "observation", "residual", "traces")
_BLOCK = "block_std_"


@dataclass(repr=False, eq=False)
class Posterior:
    """A restored image with its error bars, in the units of the observation.

    Attributes:
        mean, std: Of each pixel.
        lower, upper: Its 5% and 95% quantiles.
        sigma: The noise's standard deviation; under Poisson noise, that at the mean count.
        tau: The prior's weight.
        observation: y, with missing pixels filled in for display.
        residual: y minus the blurred mean, in standard deviations of the noise; 0 where missing.
        traces: Up to 64 pixels along the run, as (chain, draw, pixel), thinned if the run is long.
        block_std: The standard deviation of the means of square blocks, by their side.
        diagnostics: The numbers behind `verdict`.
        settings: What the run used, with every choice that was left to it filled in.
    """

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    sigma: float
    tau: float
    observation: Tensor
    residual: Tensor
    traces: Tensor
    block_std: dict[int, Tensor] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        shape = tuple(self.mean.shape)
        return f"<Posterior of shape {shape}, sigma={self.sigma:.4g}, tau={self.tau:.4g}>"

    @property
    def converged(self) -> bool:
        """Whether the chains mixed well enough for the error bars to hold."""
        return _diagnosis.judge_mixing(self.diagnostics)[0]

    @property
    def residual_is_noise(self) -> bool:
        """Whether the model explains the observation up to its noise."""
        return _diagnosis.judge_fit(self.diagnostics)[0]

    @property
    def verdict(self) -> str:
        """Both judgements in plain words, a line each, with what to do if they are poor."""
        judges = _diagnosis.judge_mixing, _diagnosis.judge_fit
        return "\n".join(judge(self.diagnostics)[1] for judge in judges)

    def figure(self) -> Any:
        """A matplotlib figure of the observation, the mean and the standard deviation."""
        return _display.overview(self.observation, self.mean, self.std)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every attribute to an NPZ file, which `numpy.load` opens too."""
        tensors = {name: getattr(self, name) for name in _ARRAYS}
        tensors |= {f"{_BLOCK}{size}": std for size, std in self.block_std.items()}
        entries: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        entries |= {name: json.dumps(getattr(self, name)) for name in ("diagnostics", "settings")}
        with _files.replacing(Path(path)) as file:
            np.savez(file, format_version=FORMAT_VERSION, sigma=self.sigma, tau=self.tau, **entries)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Posterior":
        """Read what `save` or `torchlmc deconvolve` wrote, onto the CPU."""
        try:
            with np.load(path, allow_pickle=False) as file:
                version = int(file["format_version"])
                if version <= FORMAT_VERSION:
                    return cls._from_entries(file)
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, or is not a saved Posterior") from error
        raise ValueError(f"{path} has format version {version}; upgrade torchlmc to read it")

    @classmethod
    def _from_entries(cls, file: Any) -> "Posterior":
        entries: dict[str, Any] = {name: torch.from_numpy(file[name]) for name in _ARRAYS}
        entries |= {name: float(file[name]) for name in ("sigma", "tau")}
        entries |= {name: json.loads(str(file[name])) for name in ("diagnostics", "settings")}
        blocks = (name for name in file if name.startswith(_BLOCK))
        block_std = {
            int(name.removeprefix(_BLOCK)): torch.from_numpy(file[name]) for name in blocks
        }
        return cls(**entries, block_std=block_std)
