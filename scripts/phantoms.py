"""Scenes with a known truth, in two or three dimensions, and what instruments make of them."""

import numpy as np
import torch
from scipy import ndimage, signal, sparse, spatial
from skimage import color, data

from torchlmc import imaging
from torchlmc.imaging.forward import FourierBlur


def bell(*widths):
    """A Gaussian PSF."""
    point = np.zeros([2 * int(4 * width) + 1 for width in widths])
    point.flat[point.size // 2] = 1
    return ndimage.gaussian_filter(point, widths, mode="constant")


def binned(profile, reach, fine=7):
    """The PSF that square pixels make of a round profile, which is a function of the radius."""
    side = 2 * reach + 1
    line = (np.arange(side * fine) + 0.5) / fine - side / 2
    kernel = profile(np.hypot(line, line[:, None])).reshape(side, fine, side, fine).mean((1, 3))
    return kernel / kernel.sum()


def shake(random, extent):
    """The PSF of a hand that trembles along a path about so many pixels across, through a lens."""
    turns = ndimage.gaussian_filter1d(random.standard_normal((2, 600)), 45, mode="wrap")[:, :400]
    path = (turns + 0.6 * turns.std() * random.standard_normal((2, 1))).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * extent / np.ptp(path, axis=1).max()
    side = 2 * int(np.abs(path).max() + 3) + 1
    fine = np.histogram2d(*path, 5 * side, [[-side / 2, side / 2]] * 2)[0]
    kernel = ndimage.gaussian_filter(fine, 2).reshape(side, 5, side, 5).sum((1, 3))
    return kernel / kernel.sum()


def cone(planes=13, side=19):
    """A widefield PSF in outline: its light spreads with the distance from the focus."""
    widths = np.hypot(1.1, 0.55 * (np.arange(planes) - planes // 2))
    lines = np.exp(-0.5 * ((np.arange(side) - side // 2) / widths[:, None]) ** 2)
    lines /= lines.sum(1, keepdims=True)
    return lines[:, :, None] * lines[:, None, :] / planes


def blurred(scene, kernel):
    """Past the frame, the scene goes on as its mirror image."""
    reach = [((side - 1) // 2, side // 2) for side in kernel.shape]
    return np.maximum(signal.fftconvolve(np.pad(scene, reach, "symmetric"), kernel, "valid"), 0)


def blurred_in_light(codes, kernel):
    """A picture (Y, X, colour) of sRGB codes up to 255, as a lens would blur it."""
    value = codes / 255
    light = np.where(value <= 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4)
    light = np.dstack([blurred(light[..., colour], kernel) for colour in range(3)]).clip(0)
    return 255 * np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def counts(light, random, gain=1.0, offset=0.0, read_noise=0.0):
    """What a camera reports of so many photons."""
    photons = random.poisson(light) + read_noise * random.standard_normal(light.shape)
    return np.round(offset + gain * photons)


def nucleus(shape, random):
    """A mottled ellipsoid with a bright rim."""
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    radius = np.sqrt(
        sum((at / reach) ** 2 for at, reach in zip(axes, (0.45, 0.55, 0.45), strict=True))
    )
    mottle = ndimage.gaussian_filter(random.standard_normal(shape), (1, 2, 2))
    body = (radius < 1) * (1 + (radius > 0.85)) * np.exp(mottle / mottle.std() / 3)
    return ndimage.gaussian_filter(body, 0.6)


def widefield(scene, rims, lens, voxel):
    """(light, truth) within the rims of a scene, by way of pixels half as wide.

    The PSF is whole, and sums to 1 over as far as it can reach within the frame.
    """
    frame = tuple(slice(rim, -rim) for rim in rims)
    fine = ndimage.zoom(scene, (1, 2, 2), order=1, grid_mode=True, mode="nearest")
    shape = [2 * size - 1 for size in fine.shape]
    psf = np.asarray(imaging.microscope_psf(voxel=np.divide(voxel, (1, 2, 2)), shape=shape, **lens))
    sides = zip(shape, np.multiply(scene[frame].shape, (1, 2, 2)), strict=True)
    psf = psf / psf[tuple(slice(n // 2 - m + 1, n // 2 + m) for n, m in sides)].sum()
    light = signal.fftconvolve(fine.astype("f4"), psf, "same").clip(0)
    return [a.reshape(len(a), -1, 2, scene.shape[2], 2).mean((2, 4))[frame] for a in (light, fine)]


def bead(kernel, random, photons=1e5, shift=1.7, side=31):
    """The picture of a bead, as one crops it by eye from a camera's frame."""
    light = np.pad(kernel, [(max(side - n, 8) // 2,) * 2 for n in kernel.shape])
    light = ndimage.shift(light, random.uniform(-shift, shift, kernel.ndim), order=5).clip(0)
    return counts(photons * light, random, 2.0, 100.0, 1.5)


def _scattered(shape, gap, random):
    """The distances to each of some places, one in each cell of a grid."""
    grid = np.indices(shape)
    for cell in np.ndindex(*(size // gap for size in shape)):
        place = gap * (np.add(cell, 0.5)) + random.integers(-gap // 8, gap // 8 + 1, len(shape))
        yield np.linalg.norm(np.moveaxis(grid, 0, -1) - np.floor(place), axis=-1)


def discs(shape, random, height=50.0, floor=1.0, gap=24):
    """Discs or balls, and the labels of an aperture round each."""
    scene, labels = np.full(shape, floor), np.zeros(shape, int)
    for label, distance in enumerate(_scattered(shape, gap, random), 1):
        scene += height * (distance <= random.uniform(2.5, 4))
        labels[distance <= min(7, gap / 2 - 2)] = label
    return scene, labels


def stars(shape, random, sky=100.0, gap=20, faintest=1e3, brightest=3e5):
    """Points on a sky, and the labels of a small aperture round each."""
    scene, labels = np.zeros(shape) + sky, np.zeros(shape, int)
    for label, distance in enumerate(_scattered(shape, gap, random), 1):
        scene += faintest * (brightest / faintest) ** random.random() * (distance == 0)
        labels[distance <= 2.3] = label
    return scene, labels


def varying_stars(side, random, widths, gap=25):
    """Moffat stars on a sky, whose FWHM is a function of their place from -1 to 1.

    It gives the light, the labels of an aperture round each star, and their fluxes.
    """
    (y, x), count = np.indices((side, side)), side // gap
    light, labels, fluxes = np.full(y.shape, 100.0), np.zeros(y.shape, int), []
    for label, cell in enumerate(np.ndindex(count, count), 1):
        place = (np.add(cell, 0.5) + random.uniform(-0.1, 0.1, 2)) * side / count
        core = widths(*(2 * place / side - 1)) / 2 / np.sqrt(2 ** (1 / 3) - 1)
        distances = np.hypot(y - place[0], x - place[1])
        fluxes.append(10 ** random.uniform(4, 5))
        light += fluxes[-1] * 2 / np.pi / core**2 * (1 + (distances / core) ** 2) ** -3
        labels[distances <= 4] = label
    return light, labels, np.array(fluxes)


def varying_blur(scene, widths):
    """Each point spreads by a Gaussian whose sigma is a function of its place from -1 to 1."""
    sigmas = widths(*np.meshgrid(*(np.linspace(-1, 1, n) for n in scene.shape), indexing="ij"))
    levels, step = np.linspace(sigmas.min(), sigmas.max() + 1e-6, 12, retstep=True)
    shares = ((1 - abs(sigmas - level) / step).clip(0) for level in levels)
    return sum(map(ndimage.gaussian_filter, (scene * share for share in shares), levels))


def shells(shape, random, height=400.0, floor=3.0, count=4):
    """Membranes: rings, or hollow balls."""
    scene, grid = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(count):
        distance = np.linalg.norm(grid - random.uniform(0.2, 0.8, len(shape)) * shape, axis=-1)
        scene += random.uniform(0.5, 1) * np.exp(-0.5 * (distance - random.uniform(5, 9)) ** 2)
    return floor + height * scene


def tubes(shape, random, height=600.0, floor=3.0, count=6):
    """Straight fibres, which run on past the frame."""
    scene, grid = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(count):
        way = random.standard_normal(len(shape)) * shape
        away = grid - random.uniform(0.25, 0.75, len(shape)) * shape
        squares = (away**2).sum(-1) - (away @ way) ** 2 / (way @ way)
        scene += random.uniform(0.4, 1) * np.exp(-squares / (2 * random.uniform(0.9, 1.6) ** 2))
    return floor + height * scene


def lines(shape, _random=None, floor=4.0):
    """Lines one voxel wide: two that nearly touch, and one along each other axis."""
    scene, (z, y, x) = np.full(shape, floor), (np.divide(shape, (20, 44, 44)))

    def span(first, last, unit):
        return slice(round(first * unit), round(last * unit))

    scene[round(7 * z), span(10, 34, y), [round(12 * x), round(12 * x) + 2]] = 1500
    scene[round(12 * z), round(22 * y), span(8, 36, x)] = 2500
    scene[span(9, 15, z), round(30 * y), round(30 * x)] = 2000
    return scene


def neuron(shape, random, height=500.0, floor=5.0):
    """A cell body with dendrites that wander, branch and taper."""
    grid, middle = np.moveaxis(np.indices(shape), 0, -1), np.multiply(shape, 0.45)
    scene = 0.5 / (1 + np.exp(2 * (np.linalg.norm(grid - middle, axis=-1) - 5)))
    tips = [(middle, random.standard_normal(len(shape)) * shape, 1.6) for _ in range(4)]
    while tips:
        place, way, radius = tips.pop()
        for _ in range(12):
            way = way / np.linalg.norm(way) + 0.2 * random.standard_normal(len(shape))
            place = place + way
            scene = np.maximum(scene, np.exp(-((grid - place) ** 2).sum(-1) / radius**2 / 2))
        turns = (way + 0.7 * random.standard_normal(len(shape)) for _ in range(2))
        tips += [(place, turn, 0.65 * radius) for turn in turns if radius > 0.7]
    return floor + height * scene


def tissue(shape, random, height=250.0, floor=10.0):
    """Packed cells: stained membranes round cytoplasm of differing brightness, with granules."""
    seeds = random.uniform(0, 1, (max(np.prod(shape) // 2500, 3), len(shape))) * shape
    distances, owners = spatial.KDTree(seeds).query(np.moveaxis(np.indices(shape), 0, -1), 2)
    membranes = np.exp(-0.5 * (np.diff(distances)[..., 0] / 1.5) ** 2)
    granules = ndimage.gaussian_filter(1.0 * (random.random(shape) < 0.001), 1.0)
    cytoplasm = random.uniform(0, 0.25, len(seeds))[owners[..., 0]]
    return floor + height * (membranes + cytoplasm + 15 * granules)


def parallel_beam(side, degrees, bins=None, axis=None):
    """The sparse matrix of a CT scan's views, by linear interpolation between a detector's bins."""
    bins = bins or int(side * 2**0.5) + 2
    down, right = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.deg2rad(degrees)[:, None]
    places = (
        right * np.cos(angles) + down * np.sin(angles) + ((bins - 1) / 2 if axis is None else axis)
    )
    below, rise = np.divmod(places, 1)
    rows = np.stack((below, below + 1)).astype(int)
    weights = np.stack((1 - rise, rise)) * (rows >= 0) * (rows < bins)
    rows = rows.clip(0, bins - 1) + bins * np.arange(len(angles))[:, None]
    columns = np.broadcast_to(np.arange(side**2), rows.shape)
    entries = weights.ravel().astype("f4"), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, (len(angles) * bins, side**2))


def sinogram(discs, angles, bins, random, axis=0.0, photons=2e4):
    """The log of the counts behind discs of (down, right, radius, attenuation), by their chords."""
    angles = np.asarray(angles, float)[:, None, None]
    places = ((np.arange(8 * bins) + 0.5) / 8 - bins / 2 - axis).reshape(bins, 8)
    depth = 0
    for down, right, radius, attenuation in discs:
        away = places - right * np.cos(angles) - down * np.sin(angles)
        depth = depth + 2 * attenuation * np.sqrt((radius**2 - away**2).clip(0))
    return torch.tensor(-np.log(random.poisson(photons * np.exp(-depth.mean(2))) / photons)).float()


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values, float)))))


def photograph(name, side=None):
    """One of scikit-image's pictures in grey, or the square in its middle."""
    picture = getattr(data, name)().astype(float)
    return middle(picture if picture.ndim == 2 else color.rgb2gray(picture), side)


def middle(picture, side=None):
    top, left = (max(size - (side or size), 0) // 2 for size in picture.shape)
    return picture[top:, left:][:side, :side]


def richardson_lucy_at_best(image, kernel, truth, steps=400, margins=(3, 8, 8)):
    """Its estimate of the least rms error at any step, with a margin of the scene estimated too."""
    rims = [
        (min(m, k // 2),) * 2 for m, k in zip(margins[-image.ndim :], kernel.shape, strict=True)
    ]
    blur = FourierBlur(torch.tensor(kernel / kernel.sum()), image.shape, rims, "valid")
    frame, image = (
        tuple(slice(a, -b or None) for a, b in rims),
        torch.tensor(image).float().clamp_min(0),
    )
    seen = blur.adjoint(torch.ones_like(image)).clamp_min(1e-4)
    scene, best = torch.full_like(seen, image.mean()), (np.inf, None)
    for _ in range(steps):
        scene = scene * blur.adjoint(image / blur(scene).clamp_min(1e-9)).clamp_min(0) / seen
        if (error := rms(scene[frame].numpy() - truth)) > 1.05 * best[0]:
            break
        best = min(best, (error, scene[frame].numpy()), key=lambda one: one[0])
    return best[1]


def inside(post, truth):
    """Whether each true pixel lies in its 90% interval."""
    return (post.lower.numpy() <= truth) & (truth <= post.upper.numpy())


def flux_errors(post, truth, labels):
    """The median relative error of the regions' fluxes, and whether each is in its interval."""
    true = ndimage.sum(truth, labels, post.regions["label"].numpy())
    flux, lower, upper = (post.regions[name].numpy() for name in ("flux", "lower", "upper"))
    return np.median(np.abs(flux / true - 1)), (lower <= true) & (true <= upper)
