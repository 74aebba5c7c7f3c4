"""Every sampler and front door on the stand-in for a GPU."""

import numpy as np
import pytest
import torch

import torchlmc as lmc
from scripts import phantoms
from tests.accelerator import accelerator
from tests.helpers import sample, skewed
from tests.imaging.scenes import deconvolve, restore
from tests.released import counts
from tests.samplers import zoo
from tests.test_gpu_path import Record
from torchlmc import imaging
from torchlmc.imaging.model import axis_padding

KERNEL = np.outer([1, 2, 1], [1, 2, 1]).astype("f4") / 16
CAMERA = {"noise": imaging.Camera(1, 0, 0.5)}
IMAGES = {
    "widefield": (counts(8, 16, 16), phantoms.cone(9, 13), {"noise": imaging.Camera()}),
    "camera": (counts(24, 24), KERNEL, CAMERA),
    "photograph": (counts(24, 24), KERNEL, {"transfer": "srgb"}),
    "stack": (counts(5, 16, 16), "gaussian:0.5,1,1", CAMERA),
}
KINDS = pytest.mark.parametrize("kind", ["cuda", "mps"])


@pytest.fixture(autouse=True)
def _without_kernels(monkeypatch, short_trials):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")


def test_the_stand_in_refuses_and_counts():
    with accelerator("mps") as device:
        x = torch.ones(3, device="mps")
        for slip in (lambda: x + torch.ones(3), x.numpy, x.double):
            with pytest.raises((RuntimeError, TypeError), match="mps"):
                slip()
        assert (float((2 * x).sum()), x.cpu().is_cpu, device.waits) == (6, True, 2)


@zoo.over()
def test_a_sampler_moves_a_network_on_the_device(name):
    with accelerator():
        net = zoo.model(device="cuda")
        before = zoo.weights(net)
        after = zoo.advance(zoo.build(name, net.parameters()), net)
        assert after.is_cuda
        assert after.isfinite().all()
        assert not torch.equal(before, after)


@KINDS
def test_sample_and_infer_keep_their_draws_there(kind):
    with accelerator(kind):
        x = torch.zeros(4, 2, device=kind, requires_grad=True)
        assert sample(lmc.MALA([x], 0.1, seed=0), skewed, 20)[x].draws.device.type == kind
        init = {"x": torch.zeros(2, device=kind), "shift": 0.0}
        run = lmc.infer(lambda x, shift: skewed(x) + (shift - 3) ** 2, init, ess=50, batched=True)
        assert float(run["shift"].mean) == pytest.approx(3, abs=0.4)


@KINDS
def test_the_toolkit_runs_there_and_gives_the_cpus_values(kind):
    linops, prox, image = lmc.linops, lmc.prox, torch.rand(8, 8)
    coils, angles = torch.randn(2, 8, 8, dtype=torch.complex64), torch.arange(5.0)

    def results(device):
        x, width = image.to(device), torch.tensor(0.4, device=device, requires_grad=True)
        scanner = linops.Stack(linops.Radon(angles, (8, 8)), 2 * linops.Fourier(image > 0.5, coils))
        terms = [
            prox.GaussianData(scanner(x), 0.5, scanner),
            prox.Composed(prox.MCP(0.1, 2.0), linops.Wavelet("db2", 2).to(device)),
            prox.Sum(prox.TGV(0.2, iterations=3), prox.PoissonData(image.round()), iterations=2),
            prox.Composed(prox.L21(width), linops.Gradient(), iterations=3),
        ]
        found = [term(2 * x, 0.1).detach() for term in terms] + [t.value(x).detach() for t in terms]
        chain = x.clone().requires_grad_()

        def potential(v):
            return (linops.Blur(linops.gaussian_kernel(width))(v) - x).square().sum()

        sampler = lmc.MYULA([chain], 0.01, prox=prox.TV(width), smoothing=0.1, reflect=prox.Box(0))
        fit = lmc.empirical_bayes(sampler, potential, [width], steps=20, progress=False)
        run = sample(sampler, potential, 4, track={"sum": torch.sum})
        assert fit.errors[0].device.type == run["sum"].mean.device.type == x.device.type
        assert np.isfinite(lmc.inference.hpd_threshold(run, 0.5))
        return [value.cpu() for value in found]

    expected = results("cpu")
    with accelerator(kind):
        torch.testing.assert_close(results(kind), expected)


def test_a_pyro_model_of_plain_numbers_takes_data_that_are_there():
    pyro = pytest.importorskip("pyro")
    laws = pyro.distributions

    def model(y):
        with pyro.plate("kinds", 2):
            share = pyro.sample("share", laws.Uniform(0.0, 1.0))
            level = pyro.sample("level", laws.Normal(0.0, 1.0))
            pyro.sample("y", laws.Binomial(10, share), obs=y)
            pyro.sample("z", laws.Normal(level, 1.0), obs=y)

    with accelerator():
        keywords = lmc.from_pyro(model, torch.tensor([2.0, 7.0]).cuda())
        run = lmc.infer(**keywords, ess=100, progress=False)
        assert run["share"].draws.is_cuda
        assert run["share"].mean.tolist() == pytest.approx([3 / 12, 8 / 12], abs=0.06)
        assert run["level"].mean.tolist() == pytest.approx([1, 3.5], abs=0.3)


def test_smc_finds_an_evidence():
    with accelerator():
        x = torch.randn(400, 1).to("cuda").requires_grad_()
        run = lmc.smc(lmc.MALA([x], 0.1, seed=0), *[lambda x: x.square().sum(1) / 2] * 2)
    assert run.log_evidence == pytest.approx(-np.log(2) / 2, abs=0.08)


@KINDS
@pytest.mark.parametrize("name", IMAGES)
def test_restore_gives_the_cpus_answer_there(name, kind):
    image, psf, options = IMAGES[name]
    options = options | {"regions": image > 60, "draws": 8}
    expected = restore(image.astype(float), psf, **options)
    with accelerator(kind):
        post = restore(image.astype(float), psf, device=kind, **options)
        assert post.mean.device.type == kind
        assert float(post.regions["flux"]) == pytest.approx(
            float(expected.regions["flux"]), rel=0.1
        )


@KINDS
def test_a_psf_is_found_for_an_image_there(kind):
    image = counts(32, 32).astype(float)
    expected = restore(image, "gaussian", draws=8).psfs[0]["fwhm"]
    with accelerator(kind):
        post = restore(image, "gaussian", device=kind, draws=8)
        assert post.blurred.device.type == kind
        assert post.psfs[0]["fwhm"] == pytest.approx(expected, rel=0.2)


def test_a_constant_channel_has_its_regions_summed():
    image = np.stack([counts(16, 20), np.full((16, 20), 7, "f4")])
    with accelerator():
        post = restore(image, KERNEL, regions=np.eye(16, 20), draws=2, device="cuda")
    assert float(post.regions["flux"][1]) == 16 * 7


def test_tiles_leave_large_results_on_the_host_and_a_network_is_told_apart():
    with accelerator():
        assert restore(counts(32, 128), KERNEL, memory=1e-4, device="cuda", draws=2).mean.is_cpu
        assert deconvolve(counts(24, 24), KERNEL, device="cuda", draws=2, warmup=50).mean.is_cuda
        with pytest.raises(ValueError, match="device='cuda:0'"):
            deconvolve(counts(24, 24), KERNEL, prior=torch.nn.Conv2d(1, 1, 1).to("cuda"))


@pytest.mark.parametrize("name", IMAGES)
def test_a_step_of_restore_has_few_launches_and_rarely_waits(name):
    (image, psf, options), totals = IMAGES[name], []
    for draws in (13, 21):
        with accelerator() as device, Record() as record:
            post = restore(image, psf, draws=draws, device="cuda", **options)
        totals.append((draws + post.settings["warmup"], len(record.launches), device.waits))
    steps, launches, waits = np.subtract(*reversed(totals))
    assert launches / steps <= 60
    assert waits / steps <= 0.1


@pytest.mark.parametrize("keep_draws", [True, False])
def test_sampling_a_large_image_rarely_waits(keep_draws):
    waits = []
    for steps in (4, 36):
        with accelerator() as device:
            x = torch.zeros(1, 400, 400, device="cuda", requires_grad=True)
            sampler, plan = lmc.ULA([x], 0.1, seed=0), {"warmup": steps, "thin": steps}
            sample(sampler, lambda x: x.square().sum((1, 2)), 1, keep_draws=keep_draws, **plan)
        waits.append(device.waits)
    assert waits[1] - waits[0] <= 4


def spoiled(step, value=torch.nan, **options):
    """A run on the device in which one value of one chain is spoiled, for one step only."""
    x = torch.zeros(2, 2, device="cuda", requires_grad=True)

    def spoil(done):
        if done in (step, step + 1):
            x.data[1, 0] = value if done == step else 0
        if done == step + 2 and (error := options.get("error")):
            raise error

    plan = {key: setting for key, setting in options.items() if key != "error"}
    return sample(lmc.SGLD([x], 0.1, num_data=1, seed=0), skewed, 30, callback=spoil, **plan)


@pytest.fixture
def _step_by_step(monkeypatch):
    """Blocks of one step, as a large state has."""
    monkeypatch.setattr("torchlmc.inference.running._driver._BLOCK_VALUES", 1)


@pytest.mark.usefixtures("_step_by_step")
@pytest.mark.parametrize(
    ("step", "value", "error"),
    [
        (3, torch.nan, None),
        (20, -1e30, ValueError),
        (21, 1e30, KeyboardInterrupt),
        (65, 1e30, None),
    ],
)
def test_a_divergence_that_is_read_late_keeps_just_the_draws_before_it(step, value, error):
    with accelerator():
        sound = spoiled(100, warmup=5, thin=2)
        with pytest.raises(lmc.DivergenceError) as caught:
            spoiled(step, value, warmup=5, thin=2, error=error)
        assert caught.value.step == step
        if step <= 5:
            assert caught.value.results is None
            return
        run, count = caught.value.results, (step - 1 - 5) // 2
        assert torch.equal(run["x"].draws, sound["x"].draws[:, :count])
        assert torch.equal(run.stats["lp"], sound.stats["lp"][:, :count])


@pytest.mark.usefixtures("_step_by_step")
def test_a_divergence_that_is_read_late_reaches_no_statistic_or_checkpoint(tmp_path):
    with accelerator():
        with pytest.raises(lmc.DivergenceError) as caught:
            spoiled(10, keep_draws=False)
        assert caught.value.results is None
        assert spoiled(10, on_divergence="continue").diverged_at.tolist() == [0, 10]
        with pytest.raises(lmc.DivergenceError):
            spoiled(10, checkpoint=tmp_path / "run.pt", checkpoint_every=0)
        assert spoiled(100, checkpoint=tmp_path / "run.pt")["x"].draws.isfinite().all()


@pytest.mark.parametrize("boundary", ["valid", "reflect"])
def test_a_seed_repeats_a_restoration_and_its_indices_are_uploaded_once(boundary):
    psf = np.random.default_rng(0).random((15, 15)) / 112
    options = {"boundary": boundary, "prepare_psf": False, "draws": 2, "device": "cuda"}
    with accelerator():
        first = restore(counts(24, 24), psf, **options).mean
        misses = axis_padding.cache_info().misses
        assert torch.equal(first, restore(counts(24, 24), psf, **options).mean)
    assert axis_padding.cache_info().misses == misses > 0


def test_the_plain_priors_temporary_arrays_count_against_the_memory():
    def run(image, psf, arrays):
        memory = arrays * image.nbytes / 1e9
        post = restore(image, psf, noise=imaging.Gaussian(7.0), draws=2, memory=memory)
        return post.settings["tiles"] > 1, any("memory allows" in note for note in post.notes)

    # In one piece, this stack would take over 200 times its size.
    assert run(counts(6, 96, 96), "gaussian:0.5,0.5,0.5", 200) == (True, False)
    assert run(counts(8, 16, 16), "gaussian:0.5,0.5,0.5", 200) == (False, True)
