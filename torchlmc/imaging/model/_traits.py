"""What a measurement, a model or a run offers, and so what a check or an estimator may need."""

import enum


class Trait(enum.Flag):
    """Whatever needs some traits is left out where one of them is not offered."""

    NONE = 0
    PICTURE = enum.auto()  # the data lie on the scene's own pixels
    ENCODED = enum.auto()  # they are no picture at any scale, so only a chain shows their noise
    RAYS = enum.auto()  # each row of them is a view of the scene along rays, as in a sinogram
    FOURIER = enum.auto()  # they are complex, as k-space is
    PSF = enum.auto()  # they are its convolution with a known kernel
    BLIND = enum.auto()  # that kernel only stands in for one that is yet to be found
    DOUBTED = enum.auto()  # it was given, and is to be compared with what the image suggests
    HAZE = enum.auto()  # it is so long that each plane of a stack lights all the others
    RAW = enum.auto()  # they were not encoded, compressed or taken through a colour mosaic
    MOSAIC = enum.auto()  # only a lattice of the pixels saw this scene
    COUNTS = enum.auto()  # the noise is a camera's, so values convert to photons
    POINTS = enum.auto()  # the prior is of point sources on a sky
    EXTENDED = enum.auto()  # it is of continuous scenes
    DENOISER = enum.auto()  # it is a denoiser, with a noise level of its own
    DRAWS = enum.auto()  # the chain has recorded some
    MEAN = enum.auto()  # it has ended
    REGIONS = enum.auto()  # it sums labelled regions
