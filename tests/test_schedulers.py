import math

import pytest
import torch

import torchlmc
from torchlmc import schedulers


def sampler():
    return torchlmc.MYULA([torch.zeros(1)], 0.2, prox=torchlmc.prox.L1(), smoothing=0.6)


def follow(scheduler, key, steps):
    values = []
    for _ in range(steps):
        values.append(scheduler.optimizer.param_groups[0][key])
        scheduler.step()
    return values


@pytest.mark.parametrize(("key", "start"), [("lr", 0.2), ("smoothing", 0.6)])
def test_polynomial_decay(key, start):
    scheduler = schedulers.PolynomialDecay(sampler(), 0.5, 2, ("lr", "smoothing"))
    assert follow(scheduler, key, 9) == pytest.approx(
        [start / (1 + n / 2) ** 0.5 for n in range(9)]
    )


def test_any_function_can_schedule_the_smoothing():
    scheduler = schedulers.Schedule(sampler(), lambda step: 0.5**step, "smoothing")
    assert follow(scheduler, "smoothing", 3) == pytest.approx([0.6, 0.3, 0.15])


def test_a_cycle_explores_without_noise_and_then_samples():
    def cyclical():
        return schedulers.Cyclical(sampler(), 5, exploration=0.6)

    assert follow(cyclical(), "temperature", 10) == [0, 0, 0, 1, 1] * 2
    cosine = [0.1 * (1 + math.cos(math.pi * n / 5)) for n in range(5)]
    assert follow(cyclical(), "lr", 10) == pytest.approx(cosine * 2)


def test_a_schedule_continues_from_its_state():
    first, second = (schedulers.Cyclical(sampler(), 5, 0.6) for _ in range(2))
    follow(first, "lr", 3)
    second.load_state_dict(first.state_dict())
    assert second.sampling
    assert follow(second, "lr", 6) == follow(first, "lr", 6)


def test_a_setting_that_the_sampler_lacks_is_refused():
    with pytest.raises(ValueError, match="no value of 'friction'"):
        schedulers.PolynomialDecay(sampler(), setting="friction")


def test_a_schedule_starts_at_its_milestone_in_a_sequence_and_resumes_there():
    def build():
        sampler, ready = torchlmc.SGLD([torch.zeros(1)], 1.0, num_data=1), torch.optim.lr_scheduler
        parts = [ready.ConstantLR(sampler, 0.1, 9), schedulers.Cyclical(sampler, 2, 0.5)]
        return sampler, ready.SequentialLR(sampler, parts, milestones=[3])

    pair, found = build(), []
    assert not pair[1]._schedulers[1].sampling
    for _ in range(6):
        found += [pair[0].param_groups[0][key] for key in ("lr", "temperature")]
        states, pair = [part.state_dict() for part in pair], build()
        for part, state in zip(pair, states, strict=True):
            part.load_state_dict(state)
        for part in pair:
            part.step()
    assert found == pytest.approx([0.1, 1] * 3 + [1, 0, 0.5, 1, 1, 0])


def test_a_schedule_says_that_it_undoes_another():
    sampler = torchlmc.ULA([torch.zeros(1)], 1.0)
    parts = torch.optim.lr_scheduler.ExponentialLR(sampler, 0.5), schedulers.Cyclical(sampler, 9)
    sampler.step()
    with pytest.warns(UserWarning, match="undoes what another scheduler"):
        torch.optim.lr_scheduler.ChainedScheduler(parts).step()
