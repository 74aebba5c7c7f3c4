"""The noise model of one image: its kind and size, then its correlation, header and floor."""

import math

import numpy as np
import torch

from .. import estimation
from ..estimation import NoiseCurve, Patches
from ..model import Trait, local_mean, rounded
from ..model.noise import Camera, Clipping, Gaussian, Noise, Sensor, Spectrum, Srgb, sensor_terms
from ..problem import Notes, Pixels, Survey, Term, on_lattice
from ._options import Options

_BEYOND_QUANTILE = 0.05  # a margin can add light to the level beyond it, but not take any away
_FLAT_SKY = 10.0  # standard deviations, within which half of the pixels lie
_ALIKE = 1.5  # in variance; the patches of one small frame err by less
_GAUSSIAN_COUNTS = 10.0  # photons, from which a Poisson law is nearly a Gaussian


class NoiseFit:
    """An image's noise, with its correlation. Under a map it is measured as if it were even.

    Args:
        shared: A fit to other frames too, whose noise is taken over.

    Attributes:
        kernel: The image of a point.
        sky: Its level, if it is the scene's floor.
        white: The model before its `correlation` was allowed for.
        map_factor: As for `Pixels`.
    """

    sky: float | None = None
    spectrum: Spectrum | None = None
    correlation: estimation.Correlation | None = None
    map_factor = 1.0
    clipping: Clipping

    def __init__(
        self,
        pixels: Pixels,
        survey: Survey,
        term: Term,
        options: Options,
        shared: "NoiseFit | None" = None,
    ) -> None:
        self._shared = shared
        kernel, self._share = term.forward.point_response(), term.patch_share
        self._pixels, self._options, self.kernel, sample = pixels, options, kernel, survey.sample
        self.given, self.sigmas = options.noise, pixels.sigmas(survey.windows)
        self.notes: Notes = []
        self._is_kind_open = not (options.noise or options.white or pixels.is_compressed)
        self._is_free = self._is_kind_open and self.sigmas is None
        if pixels.colour is not None:
            sample = torch.stack(list(map(pixels.colour.lattice, sample, survey.windows)))
            self.kernel = on_lattice(kernel)
            if self.sigmas is not None:
                self.sigmas = torch.stack(
                    list(map(pixels.colour.lattice, self.sigmas, survey.windows))
                )
        self._sample, self.planes = sample, sample.reshape(-1, *sample.shape[-2:]).double().numpy()
        if self.sigmas is not None:
            self.given = Gaussian(rounded(self.sigmas[self.sigmas > 0].min()))
        found = survey.clipping if self.given is None else self.given.clipping(survey.clipping)
        is_unread = "header" in options.ignored or options.noise
        self._header = {} if is_unread else pixels.source.image.header
        if full := estimation.stated_saturation(
            self._header, np.nanmedian(self.planes), survey.high
        ):
            found = found._replace(high=full)
            self.notes.append(f"The header's SATURATE gave the level of a full pixel, {full:g}.")
        is_raw = options.white is None and not pixels.is_compressed and self.sigmas is None
        is_raw &= getattr(self.given, "read_noise", None) != 0
        whole = estimation.unclipped(self.planes) if is_raw and options.censors_zeros else None
        if whole is not None:
            self._sample = torch.from_numpy(whole).to(sample).view(sample.shape)
        elif self._is_free and "few-photons" not in options.ignored:
            self.given = estimation.photon_counter(self.planes)
            self._is_free = self.given is None
        # Photon counts pile up at zero by themselves, so the kind of noise is told with those kept.
        self._fit(found._replace(low=-math.inf), found)
        if whole is not None:
            self.clipping = self.clipping._replace(low=0.0)
        elif survey.low <= self.clipping.low:
            self._fit(self.clipping, found)
        for end, kind, is_met in (
            (self.clipping.low, "upper", survey.low <= self.clipping.low),
            (self.clipping.high, "lower", survey.high >= self.clipping.high),
        ):
            if is_met:
                self.notes.append(
                    f"Pixels at {end:g} are clipped, and were taken as {kind} bounds."
                )
        if not ("correlation" in options.ignored or pixels.is_compressed or pixels.colour):
            self._correlate()
        if pixels.source.noise_map is not None and pixels.source.noise_map.power < 0:
            self._calibrate_weights()
        if options.noise is None and isinstance(self.given, Camera):
            self.notes.append(
                "It holds about a photon a pixel or fewer, so zeros were taken as counts."
            )

    def _fit(self, ends: Clipping, found: Clipping) -> None:
        source, sample = self._pixels.source, self._sample
        measured = sample.where((sample > ends.low) & (sample < ends.high), math.nan)
        if measured.isnan().all():
            raise ValueError(f"every pixel is at or above the saturation, {ends.high:g}; check it")
        self._values = measured[~measured.isnan()].double().numpy()
        if self.sigmas is not None:
            measured = (
                (measured - measured.nanmedian()) * self.sigmas[self.sigmas > 0].min() / self.sigmas
            )
        self.patches = Patches(measured.reshape(-1, *sample.shape[-2:]), self.kernel)
        self.patches.rescale(self._share)
        colour = source.layout.colour(self._pixels.index)
        arguments = source.image.metadata, colour, self._options.white
        self.noise: Noise = (
            self._shared.white
            if self._shared
            else estimation.chosen_noise(self.given, self.patches, *arguments)
        )
        self.white: Noise = self.noise
        self.clipping = self.noise.clipping(found)

    @property
    def background(self) -> float:
        """The level of the scene past its margin."""
        return float(np.quantile(self._values, _BEYOND_QUANTILE, method="nearest"))

    def curve(self) -> NoiseCurve:
        """Noise variance against intensity, with only the doubts that the model leaves open."""
        curve, given = (self._shared or self).patches.curve(), self._options.noise
        if self.sky is not None:  # the patches saw the sky's noise, but for any that lay on a star
            levels = np.stack((np.full_like(curve.levels, self.sky), curve.levels))
            expected = self.noise.spread(torch.from_numpy(levels)).square().numpy()
            curve = curve._replace(
                levels=abs(np.log(curve.variances / expected)).argmin(0).choose(levels)
            )
        if not self._is_kind_open or self.sigmas is not None or Trait.COUNTS in self.noise.traits:
            curve = curve._replace(blind_above=None, may_hide_photon_noise=False)
        return curve._replace(was_fitted=given is None or given.has_unknown_parameters)

    def lower_offset(self) -> None:
        """Keep a measured offset under all of the image, as a scene can never go below it."""
        is_open = self.given is None or getattr(self.given, "offset", 0) is None
        if is_open and isinstance(self.noise, Camera):
            self.noise = estimation.camera_under(self.noise, self.patches.planes)

    def floor_under_haze(self) -> None:
        """Haze lights even the darkest voxel, so the scene's floor is where the noise would vanish.

        Without a floor nothing would tell haze from a scene, so even flat noise is a camera's.
        """
        noise, lowest = self.noise, float(self._values.min())
        if self._is_free and type(noise) is Gaussian:
            offset = min(lowest - noise.sigma, 0.0)
            gain = noise.sigma**2 / (float(np.median(self._values)) - offset)
            self.noise = Camera(rounded(gain), rounded(offset), 0.0)
        elif isinstance(noise, Camera) and getattr(self.given, "offset", None) is None:
            offset = max(noise.offset - noise.gain * noise.read_noise**2, min(noise.offset, 0.0))
            read = max(noise.read_noise**2 - (noise.offset - offset) / noise.gain, 0) ** 0.5
            self.noise = noise.replaced(offset=rounded(offset, 6), read_noise=rounded(read))

    def floor_in_shadows(self) -> None:
        """Below the darkest patch a fitted curve may fall to nothing, as no sensor's noise does."""
        sensor = self.noise.noise if isinstance(self.noise, Srgb) else None
        if isinstance(sensor, Sensor):
            ends = torch.tensor([0, self.patches.darkest()], device="cpu")
            black, dark = sensor.variance(ends).tolist()
            readout = max(dark / 2 - black, 0) / float(sensor_terms(ends[0])[1])
            weights = [*map(rounded, np.add(sensor.weights, (0, readout, 0)))]
            self.noise = Srgb(Sensor(weights, sensor.white), sensor.white)

    def take_header(self) -> None:
        """Take the camera that a FITS header states, if the image agrees."""
        if self._is_free and self.spectrum is None:
            camera, note = estimation.stated_camera(self._header, self.patches)
            self.noise, self.notes = camera or self.noise, self.notes + ([note] if note else [])

    def _correlate(self) -> None:
        """The model's variance becomes the noise's power at frequency 0."""
        arguments = self.patches.planes, self.noise, self.kernel
        found = self._shared.correlation if self._shared else self._options.correlation(*arguments)
        self.correlation = found
        if found is None:
            return
        (spectrum, level), lags = found, found.spectrum.autocovariance()
        is_stated = (
            self.sigmas is not None
            or not (self._options.noise or Gaussian()).has_unknown_parameters
        )
        factor = 1 / lags[0, 0] if is_stated else level
        if (noise := estimation.scaled(self.noise, factor)) is None:
            return
        self.patches.rescale(level * self.noise_over_patches())
        self.noise, self.map_factor = noise, factor**0.5
        if (
            isinstance(noise, Camera)
            and noise.shifted(torch.tensor(self.patches.darkest(), device="cpu")) < _GAUSSIAN_COUNTS
        ):
            spectrum = spectrum._replace(least=1.0)
        self.spectrum = spectrum
        self.notes.append(
            f"The noise is correlated, as resampling leaves it: by {lags[1, 0] / lags[0, 0]:.2f} "
            f"between rows and {lags[0, 1] / lags[0, 0]:.2f} between columns. Its spectrum is in "
            f"the likelihood, and its size is given as it acts on large structures, where it is "
            f"{lags[0, 0] ** -0.5:.2g} times that of one pixel."
        )

    def noise_over_patches(self) -> float:
        """The model's variance over that which the patches show, at a typical brightness."""
        levels, variances, freedom = self.patches.groups()
        ratios = self.noise.spread(torch.from_numpy(levels)).square().numpy() / variances
        return float(np.exp(np.average(np.log(ratios), weights=freedom))) if len(levels) else 1.0

    def agrees(self) -> bool:
        """Whether a shared noise suits this frame, whose gain or offset may have been changed."""
        noise = self.noise
        is_above = (
            not isinstance(noise, Camera) or self.patches.darkest() > noise.offset - noise.gain
        )
        return is_above and 1 / _ALIKE < self.noise_over_patches() < _ALIKE

    def _calibrate_weights(self) -> None:
        ratio = self.noise_over_patches()
        if not 1 / _ALIKE < ratio < _ALIKE and (noise := estimation.scaled(self.noise, 1 / ratio)):
            self.noise, self.map_factor = noise, self.map_factor * rounded(ratio**-0.5)
            self.notes.append(
                "The weights are only relative, and were scaled to the image's noise."
            )

    def add_floor(self) -> None:
        """Keep the scene above the sky, if it has a few bright sources."""
        kernel, noise = self.kernel, self.noise
        is_open = self._is_free or self.sigmas is not None
        if not is_open or type(noise) is not Gaussian or kernel.ndim > 2 or kernel.min() < 0:
            return
        sigma = noise.sigma if self.sigmas is None else float(self.sigmas[self.sigmas > 0].median())
        if not estimation.has_bright_stars(self._values, sigma):
            return
        smooth = local_mean(local_mean(torch.from_numpy(self.planes), 2), 2).numpy()
        smooth = smooth if np.isfinite(smooth).any() else self.planes
        sky = float(min(np.nanquantile(smooth, 0.02), np.nanmin(smooth) + sigma))
        is_flat = np.nanmedian(self.planes) < sky + _FLAT_SKY * sigma
        if not is_flat and self.patches.blind_above() is None:  # a floor would be far below
            return
        self.sky = sky
        planes = np.where(self.planes < self.clipping.high, self.planes, np.nan)
        most = self.patches.largest_gain() if self.sigmas is None else math.inf
        self.noise = estimation.camera_over_sky(planes, sky, noise.sigma, kernel, most)
        self.notes.append(
            f"It has a few bright sources, so the scene was kept above {self.noise.offset:g}, just "
            "under the sky, and the growth of the noise was measured on the brightest."
        )
