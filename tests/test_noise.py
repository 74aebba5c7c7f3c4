import pytest
import torch
from scipy import stats

import torchlmc
from tests.helpers import assert_standard_normal
from torchlmc.noise import NoiseStream, _philox

SIZE = 200_000


def assert_independent(a, b):
    a, b = a.flatten().double(), b.flatten().double()
    for u, v in ((a, b), (a.square(), b.square())):
        assert torch.corrcoef(torch.stack((u, v)))[0, 1].abs() < 4.5 / len(a) ** 0.5


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0_A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_its_published_answers(counter, key, expected):
    assert tuple(map(int, _philox([torch.tensor(word) for word in counter], key))) == expected


def test_moments_and_tails_are_gaussian(device):
    values = NoiseStream(1).normal(torch.empty(4_000_000, device=device)).cpu().double()
    assert_standard_normal(values)
    assert (values.pow(4).mean() - 3).abs() < 4.5 * (96 / len(values)) ** 0.5
    assert stats.kstest(values[:500_000], "norm").pvalue > 1e-4
    for cut in (2, 3, 4):
        expected = len(values) * stats.norm.sf(cut)
        for tail in (values > cut, values < -cut):
            assert abs(tail.sum() - expected) < 4.5 * expected**0.5


def test_elements_steps_seeds_and_shards_are_independent(device):
    like, stream = torch.empty(SIZE, device=device), NoiseStream(5)
    first = stream.normal(like)
    for lag in (1, 2, 3, 4, 256, 512):
        assert_independent(first[lag:], first[:-lag])
    assert_independent(first, stream.normal(like))
    assert_independent(first, NoiseStream(5).normal(like, shard=1))
    for seed in (6, 5 + 2**32, 5 + 2**63):
        assert_independent(first, NoiseStream(seed).normal(like))


def test_each_parameter_and_step_gets_its_own_noise(device):
    a, b, c = params = [torch.zeros(SIZE, device=device) for _ in range(3)]
    for p in params:
        p.grad = torch.zeros_like(p)
    sampler = torchlmc.ULA([{"params": [a, b]}, {"params": [c]}], lr=0.5, seed=0)
    sampler.step()
    moves = [p.clone() for p in params]
    sampler.step()
    moves += [p - move for p, move in zip(params, moves, strict=True)]
    for index, move in enumerate(moves):
        assert_standard_normal(move)
        for other in moves[:index]:
            assert_independent(move, other)


def test_uniforms_are_uniform(device):
    values = NoiseStream(0).uniform(torch.empty(SIZE, device=device))
    assert stats.kstest(values.cpu(), "uniform").pvalue > 1e-4


def test_a_stream_takes_its_seed_from_torch_and_then_leaves_it_alone():
    seeds = NoiseStream().seed, NoiseStream().seed
    torch.manual_seed(0)
    assert NoiseStream().seed == seeds[0] != seeds[1]
    state = torch.get_rng_state()
    NoiseStream(3).normal(torch.empty(10))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("seed", [-1, 2**64, 1.5])
def test_bad_seeds_are_refused(seed):
    with pytest.raises((ValueError, TypeError), match="seed"):
        NoiseStream(seed)
