"""Each kernel against its plain twin, and kernels in awkward processes."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchlmc
from tests.helpers import python
from torchlmc import _fast, imaging, linops, prox
from torchlmc.imaging.estimation import DefaultPrior
from torchlmc.inference.running._streaming import Streaming
from torchlmc.noise import NoiseStream
from torchlmc.prox._tv import add_huber_gradient


def stepped(build):
    def run(x):
        params = [x.clone(), x.flatten()[:3].clone(), x.flip(-1)]
        for p in params:
            p.grad = p.sin()
        sampler = build(params)
        for _ in range(2):
            sampler.step()
        return torch.cat([p.flatten() for p in params])

    return run


def blurred(make_kernel, boundary):
    def run(x):
        blur = linops.Blur(make_kernel(min(x.shape[-2], 7), min(x.shape[-1], 6)), boundary)
        return blur.affine(blur(x), 0.7, x, -0.4, adjoint=True)

    return run


def there_and_back(boundary, count):
    def run(x):
        blur = linops.Blur(separable(min(x.shape[-2], 7), min(x.shape[-1], 6)), boundary)
        terms = [(0.3 * k - 0.7, x.roll(k, -1)) for k in range(count)]
        return blur.gram(x, 0.7, None if count == 3 else blur(x[0]).cos(), terms)

    return run


def separable(rows, columns):
    return torch.outer(torch.arange(1.0, rows + 1), torch.arange(2.0, columns + 2)) / 512


def general(rows, columns):
    return torch.arange(rows * columns).view(rows, columns).square().add(1).sin() / 4


def streamed(x):
    draws = torch.stack([(x * k).sin().view(len(x), -1) for k in range(1, 15)])
    stream = Streaming(draws[0], len(draws), (0.3,))
    stream.add(draws)
    # The median, since rounding may put a draw on the other side of an estimate.
    return torch.cat((stream.mean(), stream.squares(), stream.quantiles()[0.3].median()[None]))


def field(x):
    return torch.stack((x, x.cos()), -3)


def radon(shape, views, bins):
    angles = torch.arange(views).double() * 2.4
    return linops.Radon(angles, shape, axis=0.4, bins=bins)


WAVELET = linops.Wavelet("db3", 2)
TV, GRADIENT, LEARNED = prox.TV(0.4, 7), linops.Gradient(), imaging.LearnedPrior.load()


def in_colour(x):
    colours = torch.stack((x, x.sin(), x.flip(-1)), 1)
    return DefaultPrior.load().colour.to(x).add_gradient(colours.cos(), colours)


CASES = {
    "noise.normal": [lambda x: NoiseStream(2**63 + 7).normal(x, shard=3)],
    "update.overdamped": [
        stepped(lambda p: torchlmc.MYULA(p, 0.1, prox=prox.L1(0.3), smoothing=0.4, seed=1)),
        stepped(lambda p: torchlmc.SGLD(p, 0.1, num_data=3, weight_decay=0.2, seed=1)),
    ],
    "update.kinetic": [stepped(lambda p: torchlmc.KLMC(p, 0.3, friction=0.7, seed=1))],
    "blur.separable": [blurred(separable, b) for b in ("zero", "circular", "reflect", "valid")],
    "blur.separable_twice": [
        there_and_back(b, count) for b in ("zero", "circular", "valid") for count in (0, 2, 3)
    ],
    "blur.direct": [blurred(general, b) for b in ("zero", "circular", "reflect", "valid")],
    "tv.prox": [
        lambda x: TV(x, 0.8),
        lambda x: prox.TV(0.4, 20, isotropic=False)(x, 0.8),
        lambda x: prox.TV(0.4, dims=1)(x, 0.8),
        lambda x: TV.solve(x, 0.8, TV.solve(x, 0.8)[1])[1],
    ],
    "tv.huber_gradient": [lambda x: add_huber_gradient(x.clone(), x, 0.7, 0.9)],
    "tv.huber_gradient_of_volumes": [
        lambda x: add_huber_gradient(x.clone(), x, 0.7, 0.9, depth=0.6),
        lambda x: add_huber_gradient(field(x), field(x), 0.7, 0.9, depth=0.6),
    ],
    "differences.forward": [lambda x: GRADIENT.affine(x, 0.7, field(x), -0.4)],
    "differences.adjoint": [lambda x: GRADIENT.affine(field(x), 0.7, x, -0.4, adjoint=True)],
    "differences.project": [lambda x: prox.L21(1.1).conjugate(field(x), 1.0)],
    "differences.clip_moduli": [lambda x: prox.L1(1.1)(torch.complex(x, x.cos()), 0.9)],
    "wavelet.split": [lambda x: WAVELET(x.repeat(1, 4, 4))],
    "wavelet.merge": [lambda x: WAVELET.T(x.repeat(1, 4, 4))],
    # In float32 a ray's place is good to 1e-5 of a pixel, and a ray sums hundreds of them.
    "radon.project": [lambda x: radon(x.shape[1:], 5, x.shape[2] + 2)(x) / 128],
    "radon.back_project": [lambda x: radon((9, 14), *x.shape[1:]).T(x) / 128],
    "tgv.solve": [lambda x: prox.TGV(0.4, iterations=6)(x, 0.8)],
    "statistics.accumulate": [streamed],
    "experts.gradient": [lambda x: LEARNED.add_gradient(x.cos(), x, 0.7), in_colour],
}
SHAPES = [(1, 1, 1), (2, 1, 9), (1, 9, 1), (3, 17, 34), (1, 301, 259)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", CASES)
def test_kernel_equals_its_twin_on_any_number_of_threads(kernel, dtype, monkeypatch, threads):
    called, run = set(), _fast.run
    monkeypatch.setattr(_fast, "run", lambda name, *args: (called.add(name), run(name, *args)))
    exact = dtype == torch.float64 and kernel.split(".")[0] not in ("noise", "update")
    tolerance = 1e-12 if exact else 2e-5
    is_compiled = dtype == torch.float32 or kernel != "experts.gradient"
    for case in CASES[kernel]:
        for shape in SHAPES:
            x, results = torch.randn(shape, dtype=dtype), []
            for switch, count in (("1", 1), ("1", 3), ("0", 1)):
                monkeypatch.setenv("TORCHLMC_KERNELS", switch)
                threads(count)
                called.clear()
                results.append(case(x))
                assert switch == "1" or not called
                assert switch == "0" or min(shape[1:]) == 1 or (kernel in called) == is_compiled
            assert torch.equal(results[0], results[1])
            torch.testing.assert_close(results[0], results[2], atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("kernel", [name for name in CASES if name != "noise.normal"])
def test_no_kernel_hides_a_nan(kernel):
    x = torch.randn(1, 40, 70)
    x[0, 20, 33] = torch.nan
    assert all(case(x).isnan().any() for case in CASES[kernel])


def test_a_long_dot_product_is_the_same_on_any_number_of_threads(threads):
    a, b = torch.rand(2, 301, 259)
    found = [threads(count) or _fast.dot(a, b) for count in (1, 3)]
    assert found[0] == found[1] == pytest.approx(float((a.double() * b).sum()), rel=1e-6)


def test_kernels_run_from_several_threads(threads):
    threads(2)
    images = torch.randn(12, 200, 200).unbind()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: TV(x, 1.0), images))
    assert all(torch.equal(got, TV(x, 1.0)) for got, x in zip(results, images, strict=True))


FORKING = """
import torch, torchlmc
torch.set_num_threads(2)
tv, images = torchlmc.prox.TV(0.3), torch.randn(4, 300, 300)
expected = tv(images, 1.0)
assert torch.get_num_threads() == 2
loader = torch.utils.data.DataLoader(
    images, num_workers=2, multiprocessing_context="fork", collate_fn=lambda b: tv(b[0], 1.0)
)
print(all(torch.equal(got, tv(x, 1.0)) for got, x in zip(loader, images)))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kernels_run_in_and_beside_forked_workers():
    assert python("-c", FORKING).strip() == "True"


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    copy = tmp_path / "torchlmc"
    source = Path(torchlmc.__file__).parent
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = copy / "_kernels" / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    draw = "t.noise.NoiseStream(0).normal(torch.ones(1))"
    code = f"import torch, torchlmc as t; print(t.__file__, {draw})"
    printed = python("-c", code, cwd=tmp_path, env=os.environ | homes)
    assert printed.strip() == f"{copy / '__init__.py'} {NoiseStream(0).normal(torch.ones(1))}"
