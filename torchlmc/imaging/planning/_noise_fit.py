"""Fitting one image's noise model: its kind, level and correlation, and the scene's floor."""

import math

import numpy as np
import torch

from .. import estimation
from ..estimation import NoiseCurve, Patches
from ..model import Trait, local_mean, rounded
from ..model.noise import Camera, Clipping, Gaussian, Noise, Sensor, Spectrum, Srgb, sensor_terms
from ..problem import Notes, Pixels, Survey, Term, on_lattice
from ._options import Options

# The background beyond the scene's margin is set low, because the margin can add light to it but
# cannot subtract any.
_BEYOND_QUANTILE = 0.05
_FLAT_SKY = 10.0  # The sky is flat if half of the pixels are within this many sigmas of it.
# Variances within this factor agree. The estimate from one small frame has a smaller error.
_ALIKE = 1.5
_GAUSSIAN_COUNTS = 10.0  # photons, from which a Poisson law is nearly a Gaussian


class NoiseFit:
    """An image's noise model, with its correlation.

    If there is a noise map, the image is divided by it before the noise is measured.

    Args:
        shared: A fit to several frames of the same channel, whose noise model is reused.

    Attributes:
        kernel: The image of a point.
        sky: The sky level, if it is used as a lower bound on the scene.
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
            self.notes.append(f"The header's SATURATE gave the saturation level, {full:g}.")
        is_raw = options.white is None and not pixels.is_compressed and self.sigmas is None
        is_raw &= getattr(self.given, "read_noise", None) != 0
        whole = estimation.unclipped(self.planes) if is_raw and options.censors_zeros else None
        if whole is not None:
            self._sample = torch.from_numpy(whole).to(sample).view(sample.shape)
        elif self._is_free and "few-photons" not in options.ignored:
            self.given = estimation.photon_counter(self.planes)
            self._is_free = self.given is None
        # Photon counts pile up at zero without any clipping, so zeros are kept while the kind of
        # noise is chosen.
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
                "The image has about one photon per pixel or fewer, so zeros were treated as "
                "true photon counts."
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
        """The scene's level beyond its margin."""
        return float(np.quantile(self._values, _BEYOND_QUANTILE, method="nearest"))

    def curve(self) -> NoiseCurve:
        """Noise variance against intensity, without the caveats that the model rules out."""
        curve, given = (self._shared or self).patches.curve(), self._options.noise
        if self.sky is not None:  # Most patches measured the sky's noise, except those on a star.
            levels = np.stack((np.full_like(curve.levels, self.sky), curve.levels))
            expected = self.noise.spread(torch.from_numpy(levels)).square().numpy()
            curve = curve._replace(
                levels=abs(np.log(curve.variances / expected)).argmin(0).choose(levels)
            )
        if not self._is_kind_open or self.sigmas is not None or Trait.COUNTS in self.noise.traits:
            curve = curve._replace(blind_above=None, may_hide_photon_noise=False)
        return curve._replace(was_fitted=given is None or given.has_unknown_parameters)

    def lower_offset(self) -> None:
        """Lower an estimated offset to below the image, since the scene cannot go under it."""
        is_open = self.given is None or getattr(self.given, "offset", 0) is None
        if is_open and isinstance(self.noise, Camera):
            self.noise = estimation.camera_under(self.noise, self.patches.planes)

    def floor_under_haze(self) -> None:
        """Lower the offset of a widefield stack to the level at which the noise would vanish.

        Haze lights even the darkest voxel, so the true zero lies below all of the data. Only a
        non-negative scene can be told from haze, so even constant noise is modelled as a `Camera`.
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
        """Add read noise if the fitted variance falls towards zero below the darkest patch."""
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
        """Estimate the noise's correlation, and rescale the model to its power at frequency 0."""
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
            f"The noise is correlated, as after resampling: by {lags[1, 0] / lags[0, 0]:.2f} "
            f"between rows and {lags[0, 1] / lags[0, 0]:.2f} between columns. The likelihood uses "
            f"its power spectrum. The reported noise level is that at low frequencies, which is "
            f"{lags[0, 0] ** -0.5:.2g} times the standard deviation of one pixel."
        )

    def noise_over_patches(self) -> float:
        """The model's variance divided by that measured in patches, at a typical brightness."""
        levels, variances, freedom = self.patches.groups()
        ratios = self.noise.spread(torch.from_numpy(levels)).square().numpy() / variances
        return float(np.exp(np.average(np.log(ratios), weights=freedom))) if len(levels) else 1.0

    def agrees(self) -> bool:
        """Whether the shared noise model fits this frame, whose gain or offset may differ."""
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
        # Here a floor would lie far below the data.
        if not is_flat and self.patches.blind_above() is None:
            return
        self.sky = sky
        planes = np.where(self.planes < self.clipping.high, self.planes, np.nan)
        most = self.patches.largest_gain() if self.sigmas is None else math.inf
        self.noise = estimation.camera_over_sky(planes, sky, noise.sigma, kernel, most)
        self.notes.append(
            f"The image has a few bright sources, so the scene was kept above "
            f"{self.noise.offset:g}, just under the sky level. The growth of the noise with "
            "brightness was measured on the brightest sources."
        )
