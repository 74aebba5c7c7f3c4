"""Results that repeat on a GPU, and runs under `torch.use_deterministic_algorithms`."""

import numpy as np
import pytest
import torch

import torchlmc as lmc
from tests.accelerator import accelerator
from tests.helpers import sample, skewed
from tests.samplers import zoo
from torchlmc import _deterministic, prox, targets
from torchlmc.imaging.run._sums import RegionSums


@pytest.fixture
def _strict_gpu(monkeypatch):
    monkeypatch.setenv("TORCHLMC_KERNELS", "0")
    torch._C._set_deterministic_algorithms(True)  # the public call imports the compiler
    with accelerator():
        yield
    torch._C._set_deterministic_algorithms(False)


STRICT = pytest.mark.usefixtures("_strict_gpu")


@STRICT
@pytest.mark.parametrize("length", [1, 2, 5, 8])
@pytest.mark.parametrize("dim", [0, -1])
def test_medians_and_running_sums_are_torchs_own(length, dim):
    x = torch.randn(length, 4)
    x[0, 0] = x[:, 1] = torch.nan
    x[-1, 2] = torch.inf
    x = x.movedim(0, dim)
    there = x.cuda()
    with pytest.raises(RuntimeError, match="deterministic"):
        there.median(dim)
    found = [_deterministic.median(there, dim, skips_nan) for skips_nan in (False, True)]
    found = [part.cpu() for part in (*found, _deterministic.cumsum(there, dim))]
    expected = [x.median(dim).values, x.nanmedian(dim).values, x.cumsum(dim)]
    torch.testing.assert_close(found, expected, equal_nan=True)


@STRICT
def test_infer_runs_and_places_divergences():
    def funnel(x):
        return x[:, 0] ** 2 / 18 + x[:, 0] / 2 + x[:, 1] ** 2 / 2 * (-x[:, 0]).exp()

    run = lmc.infer(lambda x: skewed(x), {"x": torch.zeros(2).cuda()}, ess=50, batched=True)
    assert run["x"].draws.isfinite().all()
    x = torch.zeros(16, 2, device="cuda", requires_grad=True)
    assert "diverged" in " ".join(sample(lmc.HMC([x], 1.0, steps=5, seed=0), funnel, 30).warnings)


@STRICT
def test_a_pyro_model_gets_its_start():
    pyro = pytest.importorskip("pyro")

    def model(centre):
        pyro.sample("level", pyro.distributions.Normal(centre, 1.0))

    start = lmc.from_pyro(model, torch.tensor(50.0).cuda())["init"]["level"]
    assert float(start) == pytest.approx(50, abs=2)


@STRICT
def test_adaptation_replicas_and_smc_run():
    x = torch.zeros(4, 2, device="cuda", requires_grad=True)
    run = sample(lmc.MALA([x], 0.1, seed=0), skewed, 5, warmup=100, adapt=True, replicas=3)
    assert run[x].draws.isfinite().all()
    x = torch.randn(400, 1).cuda().requires_grad_()
    run = lmc.smc(lmc.MALA([x], 0.1, seed=0), *[lambda x: x.square().sum(1) / 2] * 2)
    assert run.log_evidence == pytest.approx(-np.log(2) / 2, abs=0.08)


@STRICT
@zoo.over()
def test_a_sampler_runs(name):
    net = zoo.model(device="cuda")
    assert zoo.advance(zoo.build(name, net.parameters()), net, steps=2).isfinite().all()


@STRICT
def test_a_projection_a_mixture_and_a_prediction_are_right():
    assert prox.Simplex()(torch.tensor([1.0, 0.5, -1.0]).cuda()).tolist() == [0.75, 0.25, 0]
    means, covariances = torch.tensor([[-9.0], [9.0]]).cuda(), torch.ones(2, 1, 1).cuda()
    draws = targets.GaussianMixture(means, covariances, [0.2, 0.8]).sample(1000, seed=0)
    assert float((draws > 0).float().mean()) == pytest.approx(0.8, abs=0.05)
    net = torch.nn.Linear(1, 1, bias=False, device="cuda")
    collector = lmc.WeightCollector(net)
    for weight in (3.0, 1.0, 2.0):
        net.weight.data.fill_(weight)
        collector.step()
    assert collector.predict(torch.ones(1).cuda()).quantile(0.5).item() == 2


@pytest.mark.parametrize("sizes", [[], [3], [0, 1, 70, 2, 5, 0, 8, 100, 7]])
def test_sums_by_group_are_right_and_keep_nan_to_its_group(sizes, random):
    owners = torch.from_numpy(random.permutation(np.repeat(np.arange(len(sizes)), sizes)))
    terms = torch.randn(2, 3, len(owners), dtype=torch.float64)
    terms[0, 0, :1] = torch.nan
    expected = terms.new_zeros(2, 3, len(sizes)).index_add_(-1, owners, terms)
    with accelerator() as device:
        found = _deterministic.GroupSums(owners, len(sizes), device.device)(terms.cuda()).cpu()
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_the_sums_of_regions_repeat_and_rarely_wait(kind):
    labels, draws = torch.randint(4, (12, 12)), torch.randn(70, 1, 2, 12, 12)
    with accelerator(kind) as device:
        found = []
        for _ in range(2):
            sums = RegionSums(labels, torch.full((12, 12), 0.7), None, (0, 0), device.device)
            before = device.waits
            for draw in draws:
                sums.add(draw.to(kind))
            assert device.waits - before <= 4
            found.append(sums.traces())
    assert torch.equal(*found)
    expected = torch.stack([0.7 * draws[:, 0, :, labels == n].sum(-1).T for n in (1, 2, 3)], 2)
    torch.testing.assert_close(found[0].float(), expected)
