"""Traits of data, models and runs, which decide the checks and estimators that apply."""

import enum


class Trait(enum.Flag):
    """Properties of the data, the model or the run. A step that needs an absent one is skipped."""

    NONE = 0
    PICTURE = enum.auto()  # the data lie on the scene's own pixels
    ENCODED = enum.auto()  # they are indirect measurements, whose noise only a chain can estimate
    RAYS = enum.auto()  # each row of them is a view of the scene along rays, as in a sinogram
    FOURIER = enum.auto()  # they are complex, as k-space is
    PSF = enum.auto()  # they are its convolution with a known kernel
    BLIND = enum.auto()  # that kernel is a placeholder until the PSF is estimated
    DOUBTED = enum.auto()  # it was given, and is to be compared with what the image suggests
    HAZE = enum.auto()  # it is so long that each plane of a stack lights all the others
    RAW = enum.auto()  # they were not encoded, compressed or taken through a colour mosaic
    MOSAIC = enum.auto()  # the scene is one colour of a Bayer mosaic
    COUNTS = enum.auto()  # the noise is a camera's, so values convert to photons
    POINTS = enum.auto()  # the prior is of point sources on a sky
    EXTENDED = enum.auto()  # it is of continuous scenes
    DENOISER = enum.auto()  # it is a denoiser, with a noise level of its own
    DRAWS = enum.auto()  # the chain has recorded draws
    MEAN = enum.auto()  # it has ended
    REGIONS = enum.auto()  # it sums labelled regions
