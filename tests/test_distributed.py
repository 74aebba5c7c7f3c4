import math

import pytest
import torch

from tests.helpers import ROOT, Quadrature, skewed, torchrun
from tests.samplers import zoo
from torchlmc.inference import ess_tail, rhat

SHARDABLE = [
    "ZigZag",
    "IMLA",
    "ULA",
    "SKROCK",
    "KLMC",
    "MYULA",
    "ProxULA",
    "PGLD",
    "SGLD",
    "PSGLD",
    "SGHMC",
    "AdamSGHMC",
    "SPGLD",
    "SSGLD",
    "SGNHT",
]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun("-m", "tests.ranks", folder, cwd=ROOT)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@zoo.over()
def test_ddp_replicas_stay_identical_and_follow_the_whole_loss(name, ranks):
    first, second = (findings["ddp"][name] for findings in ranks)
    if name in zoo.SECOND_ORDER:
        assert "DDP does not average" in first
        return
    assert torch.equal(first, second)
    net = zoo.model()
    alone = zoo.advance(zoo.build(name, net.parameters(), zoo.long_step(name)), net, 12)
    torch.testing.assert_close(first, alone, atol=1e-3, rtol=1e-3)


@zoo.over()
def test_fsdp_shards_get_distinct_noise_or_a_refusal(name, ranks):
    first, second = (findings["fsdp"][name] for findings in ranks)
    if name not in SHARDABLE:
        assert "needs whole parameters" in first
        return
    correlation = torch.corrcoef(torch.stack((first.flatten(), second.flatten())))[0, 1]
    assert correlation.abs() < 4.5 / first.numel() ** 0.5


def test_zero_gives_each_ranks_tensors_their_own_noise_or_is_named(ranks):
    moved = ranks[0]["zero"]["SGHMC"]
    assert torch.equal(moved, ranks[1]["zero"]["SGHMC"])
    assert moved.corrcoef()[0, 1].abs() < 4.5 / 3000**0.5
    assert "ZeRO" in ranks[0]["zero"]["MALA"]


def test_ambiguous_seeds_are_explained(ranks):
    assert "same seed" in ranks[0]["no seed"]
    assert "would not be independent" in ranks[0]["one seed"]


@pytest.mark.parametrize("kind", ["pooled", "streamed"])
def test_independent_chains_are_pooled_on_every_rank(kind, ranks):
    first, second = (findings["alone"]["stored"] for findings in ranks)
    assert not torch.equal(first, second)
    draws = torch.cat((first, second))
    expected = {"mean": draws.mean((0, 1)), "std": draws.std((0, 1)), "rhat": rhat(draws)}
    for findings in ranks:
        torch.testing.assert_close(findings[kind], expected | {"stored": draws})


def test_infer_pools_the_ranks_until_the_ess_is_reached(ranks):
    draws = ranks[0]["infer"]
    assert torch.equal(draws, ranks[1]["infer"])
    assert len(draws[:, 0, 0].unique()) == 16
    assert ess_tail(draws).min() > 990
    Quadrature(skewed).assert_matches(draws)


def test_smc_pools_the_ranks_particles_and_evidence(ranks):
    (draws, log_evidence, error), other = ranks[0]["smc"], ranks[1]["smc"]
    exact = Quadrature(lambda x: skewed(x) + x.square().sum(1) / 2)
    assert torch.equal(draws, other[0])
    assert draws.shape == (600, 1, 2)
    assert abs(log_evidence - math.log(exact.mass / (2 * math.pi))) < 4.5 * error < 0.4
    exact.assert_matches(draws)


def test_ranks_share_out_a_networks_chains_and_each_gets_all(ranks):
    first, second = (findings["network"] for findings in ranks)
    assert torch.equal(first, second)
    assert len(first) % 3 == 0
    assert len(first[:3, 0].unique()) == 3
