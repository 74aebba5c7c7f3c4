"""`Wavelet`, `Radon` and a step of SK-ROCK on MRI with coils, beside deepinv's, at 256x256."""

from collections.abc import Iterator

import deepinv
import torch
from skimage import data, transform

import torchlmc
from torchlmc import linops, prox

from .timing import check_same, race, row

SIDE, VIEWS, COILS, STAGES, LEVELS = 256, 60, 4, 10, 3
SIGMA, WEIGHT = 0.01, 20.0


def phantom():
    """With a dark rim, so that the two libraries' boundaries do not matter."""
    small = transform.resize(data.shepp_logan_phantom(), (SIDE - 96, SIDE - 96))
    return torch.nn.functional.pad(torch.tensor(small).float(), [48] * 4)


def gap(ours, theirs):
    return float((ours - theirs).norm() / theirs.norm())


def wavelet(image):
    ours, theirs = linops.Wavelet("db4", LEVELS), deepinv.models.WaveletDenoiser(LEVELS, "db4")
    batch = image[None, None]

    def peer():
        return theirs.iwt(theirs.dwt(batch))

    check_same("The wavelets' round trip", gap(ours.T(ours(batch)), peer()), 1e-4)
    times = race(peer, lambda: ours.adjoint(ours(batch)))
    return row(f"db4 to {LEVELS} levels, and its adjoint", "deepinv, on ptwt", *times)


def radon(image):
    theirs = deepinv.physics.Tomography(VIEWS, SIDE, circle=True, normalize=False)
    ours, batch = (
        linops.Radon(-torch.arange(VIEWS) * torch.pi / VIEWS, image.shape),
        image[None, None],
    )
    check_same("The sinograms", gap(ours(batch), theirs.A(batch).mT), 0.01)
    times = race(lambda: theirs.A_adjoint(theirs.A(batch)), lambda: ours.adjoint(ours(batch)))
    return row(f"`Radon` with {VIEWS} views, and its adjoint", "deepinv's `Tomography`", *times)


def mri_model(image):
    """That of the page "Your own inverse problem": the data, the mask and the coils' maps."""
    places = torch.linspace(-1, 1, SIDE)
    plane, centres = places + 1j * places[:, None], 1j ** torch.arange(COILS).view(-1, 1, 1)
    coils = torch.exp(-((plane - centres).abs() ** 2) / 2 + 1j * (plane * centres).real)
    rows = (torch.rand(SIDE, 1) < 0.25) | (torch.fft.fftfreq(SIDE)[:, None].abs() < 0.08)
    return torch.polar(image, 1 + places.expand(SIDE, SIDE)), rows, coils / coils.norm(dim=0)


def mri(image):
    truth, rows, coils = mri_model(image)
    lr, scanner = (
        torchlmc.SKROCK.stability_limit(STAGES) * SIGMA**2 / 4,
        linops.Fourier(rows, coils),
    )
    data_term = prox.GaussianData(scanner(truth), SIGMA, scanner @ linops.AsComplex())
    prior = prox.Composed(prox.L1(WEIGHT), linops.Wavelet("db4", LEVELS) @ linops.AsComplex())
    x = torch.view_as_real(0.5 * truth).requires_grad_()
    sampler = torchlmc.SKROCK([x], lr, stages=STAGES, prox=prior, smoothing=SIGMA**2, seed=0)
    sampler.driven = True  # as under `sample`, where a step does not also evaluate its start

    mask = torch.fft.fftshift(rows.expand(SIDE, SIDE)).float()
    physics = deepinv.physics.MultiCoilMRI(mask, coils[None], (SIDE, SIDE))
    denoiser = deepinv.models.WaveletDenoiser(LEVELS, "db4")

    class Envelope(deepinv.optim.Prior):
        """It shrinks the real and the imaginary part apart, which is deepinv's quickest way."""

        def grad(self, x, *_, **__):
            return (x - denoiser(x, WEIGHT * SIGMA**2)) / SIGMA**2

    state = {"x": x.detach().movedim(-1, 0)[None].contiguous()}
    terms = physics.A(2 * state["x"]), physics, deepinv.optim.L2(sigma=SIGMA), Envelope()
    settings = {"step_size": lr, "alpha": 1.0, "sigma": 1.0, "inner_iter": STAGES, "eta": 0.05}
    iterator = deepinv.sampling.SKRockIterator(settings)
    slope = torch.autograd.grad(data_term.value(x), x)[0].movedim(-1, 0)
    check_same("The data's gradient", gap(slope, terms[2].grad(state["x"], *terms[:2])[0]), 1e-3)

    @torch.no_grad()
    def peer():
        state.update(iterator(state, *terms, 0))

    times = race(peer, lambda: sampler.step(lambda: data_term.value(x)), turns=7)
    work = f"A step of SK-ROCK with {STAGES} stages: MRI with {COILS} coils, under a wavelet prior"
    return row(work, "deepinv's parts", *times)


def rows() -> Iterator[str]:
    torch.manual_seed(0)
    for measure in (wavelet, radon, mri):
        yield measure(phantom())
