"""The result of `restore` and `deconvolve`, and its file."""

import json
import os
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _files, _memory
from . import report
from ._compat import judged_as_released
from .checks import Judgement, verdict
from .problem import Fitted

# Version 2 added what only `restore` finds, 3 the judgements and the mask, 4 the optional arrays,
# and 5 the fitted parameters and the grids of PSFs.
FORMAT_VERSION = 5
_ARRAYS = ("mean", "std", "lower", "upper", "observation", "residual", "traces")
_BLOCK, _REGION = "block_std_", "regions_"
_KERNELS, _OPTIONAL = ("before", "after", "grid"), ("mask", "blurred", "doubts", "draws", "labels")
_FACTS = ("source", "fwhm", "fwhm_std")


@dataclass(repr=False, eq=False)
class Posterior:
    """A restored image with its error bars, in the units of the observation.

    Args:
        mean, std: The posterior mean and standard deviation of each pixel.
        lower, upper: Each pixel's 5% and 95% posterior quantiles.
        sigma: The noise's standard deviation; for photon noise, its value at a typical count.
        tau: The prior's weight. For several images, this and `sigma` are medians; see `parts`.
        observation: y, with missing pixels filled in for display.
        residual: y minus the blurred mean, in standard deviations of the noise; 0 where missing.
        traces: Up to 256 pixels along the run, as (chain, draw, pixel), thinned if the run is long.
        block_std: The standard deviation of the means of square blocks, by their side.
        diagnostics: The numbers behind `verdict`.
        settings: What the run used, with every choice that was left to it filled in.
        regions: From `restore` with labels, a table by its columns: `label`, `flux`, `std`, `net`,
            `net_std`, the centroid, `trusted` and others. Each axis that holds several images adds
            a column, such as `channel`.
        parts: From `restore`, the noise, `sigma`, `tau` and diagnostics of each image or tile.
        notes: A sentence for each thing that `restore` chose or found.
        psfs: For each PSF of `restore`, the kernels `before` and `after` its `changes`; its
            `source`, which is given, optics, stars, image or none; and `fwhm` and `fwhm_std`, its
            full width at half maximum in pixels, as the geometric mean in the plane, and its error.
            A spatially varying PSF also has a `grid` of kernels, and its other entries describe
            the narrowest of them.
        metadata: The input file's metadata, which is used when the results are written.
        judgements: The `checks` as they were made, which a later release does not change.
        mask: True at the bad pixels that `restore` found and ignored; `None` if it found none.
        blurred: From `restore`, the mean as the instrument would see it: y without its noise.
        doubts: From `restore`, true at the pixels that a failed check flags, or that the data
            barely constrain.
        draws: The scenes that `restore` was told to `keep`, on a first axis.
        labels: The image of `regions`, with a size of 1 along the axes that share it.
        fitted: The `value` and the standard `error` of each parameter that `restore` fitted, such
            as a `Radon`'s `axis`. With several images, a name is such as `"channel 1: width"`.

    Example:
        >>> from torchlmc import imaging
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> post = imaging.restore(y, "box:5", progress=False)
        >>> post.save("posterior.npz")
        >>> post = imaging.Posterior.load("posterior.npz")
        >>> post.std.shape, bool((post.lower < post.upper).all())
        (torch.Size([48, 48]), True)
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
    diagnostics: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    regions: dict[str, Tensor] | None = None
    parts: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    psfs: list[dict[str, Any]] = field(default_factory=list)
    metadata: dict[str, Any] | None = None
    judgements: list[Judgement] | None = None
    mask: Tensor | None = None
    blurred: Tensor | None = None
    doubts: Tensor | None = None
    draws: Tensor | None = None
    labels: Tensor | None = None
    fitted: dict[str, Fitted] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**dict.fromkeys((*_ARRAYS, "sigma", "tau")))  # type: ignore[misc]
        vars(self).update(state)

    def __repr__(self) -> str:
        shape = tuple(self.mean.shape)
        return f"<Posterior of shape {shape}, sigma={self.sigma:.4g}, tau={self.tau:.4g}>"

    def _repr_html_(self) -> str:
        return report.notebook_page(self)

    def _repr_png_(self) -> bytes:
        """For a viewer of notebooks that runs no scripts."""
        return report.rendered(self.figure())

    @property
    def checks(self) -> list[Judgement]:
        """Each check's name, whether it `passed`, and its `text`."""
        parts = self.parts or [self.diagnostics]
        return self.judgements or verdict([(p.get("name"), judged_as_released(p)) for p in parts])

    @property
    def trusted(self) -> bool:
        """Whether every one of the `checks` passed."""
        return all(check.passed for check in self.checks)

    @property
    def converged(self) -> bool:
        """Whether the chains mixed well enough for the error bars to hold everywhere."""
        return self.checks[0].passed

    @property
    def residual_is_noise(self) -> bool:
        """Whether the model explains the observation up to its noise."""
        return self.checks[1].passed

    @property
    def verdict(self) -> str:
        """The checks in plain words, a line each, with the place and the remedy of any fault."""
        return "\n".join(check.text for check in self.checks)

    def figure(self) -> Any:
        """A matplotlib figure of the observation, the mean and the standard deviation."""
        return report.overview(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every attribute to an NPZ file, which `numpy.load` opens too."""
        entries: dict[str, Any] = {"format_version": FORMAT_VERSION}
        entries |= {name: getattr(self, name) for name in (*_ARRAYS, "sigma", "tau")}
        entries |= {f"{_BLOCK}{size}": std for size, std in self.block_std.items()}
        entries |= {name: a for name in _OPTIONAL if (a := getattr(self, name)) is not None}
        texts: dict[str, Any] = {"diagnostics": self.diagnostics, "settings": self.settings}
        texts["checks"] = [(name, bool(passed), text) for name, passed, text in self.checks]
        if self.parts:
            entries |= {_REGION + name: column for name, column in (self.regions or {}).items()}
            entries |= {
                f"psf_{n}_{k}": psf[k]
                for n, psf in enumerate(self.psfs)
                for k in _KERNELS
                if k in psf
            }
            texts |= {name: getattr(self, name) for name in ("parts", "notes", "metadata")}
            texts["fitted"] = {k: [t.tolist() for t in pair] for k, pair in self.fitted.items()}
            texts["psf_changes"] = [psf["changes"] for psf in self.psfs]
            texts["psf_facts"] = [{k: psf[k] for k in _FACTS if k in psf} for psf in self.psfs]
        entries |= {name: json.dumps(value, default=str) for name, value in texts.items()}
        with _files.replacing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
            for name, value in entries.items():  # as `numpy.savez`, but one array in memory at most
                array = value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
                _memory.release()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Posterior":
        """Read what `save` or the command wrote, onto the CPU."""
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

        def group(prefix: str) -> dict[str, Tensor]:
            names = (name for name in file if name.startswith(prefix))
            return {name.removeprefix(prefix): torch.from_numpy(file[name]) for name in names}

        entries["block_std"] = {int(side): std for side, std in group(_BLOCK).items()}
        entries |= {name: torch.from_numpy(file[name]) for name in _OPTIONAL if name in file}
        if "checks" in file:
            entries["judgements"] = [Judgement(*one) for one in json.loads(str(file["checks"]))]
        if "parts" in file:
            entries |= {key: json.loads(str(file[key])) for key in ("parts", "notes", "metadata")}
            changes = enumerate(json.loads(str(file["psf_changes"])))
            entries["psfs"] = [{**group(f"psf_{n}_"), "changes": listed} for n, listed in changes]
            for psf, facts in zip(
                entries["psfs"], json.loads(str(file.get("psf_facts", "[]"))), strict=False
            ):
                psf |= facts
            entries["regions"] = group(_REGION) or None
            entries["fitted"] = {
                name: Fitted(*torch.from_numpy(np.array(pair)))
                for name, pair in json.loads(str(file.get("fitted", "{}"))).items()
            }
        return cls(**entries)
