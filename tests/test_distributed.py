import pytest
import torch

from tests.helpers import ROOT, torchrun
from tests.samplers import zoo
from torchlmc.inference import rhat

SHARDABLE = [
    "ULA",
    "SKROCK",
    "KLMC",
    "MYULA",
    "ProxULA",
    "PGLD",
    "SGLD",
    "PSGLD",
    "SGHMC",
    "SPGLD",
    "SSGLD",
]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun("-m", "tests.ranks", folder, cwd=ROOT)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@zoo.over()
def test_ddp_replicas_stay_identical_and_follow_the_whole_loss(name, ranks):
    first, second = (findings["ddp"][name] for findings in ranks)
    if name in ("IHPULA", "FBULA"):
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
