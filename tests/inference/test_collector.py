import copy

import pytest
import torch
from torch import nn

import torchlmc as lmc
from tests.helpers import FIXTURES


def counted(steps, **options):
    """A collector whose samples hold the number of the step at which they were taken."""
    layer = nn.Linear(1, 1, bias=False)
    collector = lmc.WeightCollector(layer, **options)
    for step in range(1, steps + 1):
        nn.init.constant_(layer.weight, step)
        collector.step()
    return collector


def taken(collector):
    return [int(sample["weight"]) for sample in collector.samples]


def test_burn_in_and_thinning():
    assert taken(counted(20, burn_in=10, thin=3)) == [13, 16, 19]


@pytest.mark.parametrize("cap", [{"max_samples": 5}, {"max_bytes": 20}])
def test_a_cap_thins_evenly_over_the_whole_run(cap):
    assert taken(counted(70, **cap)) == [16, 32, 48, 64]


def test_predictions_use_each_samples_own_batch_statistics(device):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 2)).to(device)
    sampler, collector = lmc.SGLD(model.parameters(), 0.05, num_data=5), lmc.WeightCollector(model)
    inputs, outputs = torch.randn(6, 2, device=device), []
    for _ in range(5):
        sampler.step(lambda: model(inputs).square().mean())
        collector.step()
        outputs.append(copy.deepcopy(model).eval()(inputs).softmax(1))
    before = copy.deepcopy(model.state_dict())
    prediction = collector.predict(inputs, transform=lambda z: z.softmax(1))
    torch.testing.assert_close(prediction.mean, torch.stack(outputs).mean(0))
    torch.testing.assert_close(prediction.std, torch.stack(outputs).std(0))
    torch.testing.assert_close(model.state_dict(), before)
    assert model.training


def test_a_state_of_format_1_still_loads():
    collector = counted(0)
    collector.load_state_dict(torch.load(FIXTURES / "collector-format-1.pt", weights_only=True))
    assert taken(collector) == [13, 16, 19]
    assert collector.state_dict()["calls"] == 20


def test_too_few_samples_are_named():
    with pytest.raises(RuntimeError, match="burn_in=10"):
        counted(5, burn_in=10).predict(torch.ones(1))


def test_importance_weights_count_and_are_saved():
    layer = nn.Linear(1, 1, bias=False)
    collector, resumed = lmc.WeightCollector(layer), lmc.WeightCollector(layer)
    for value, weight in ((1, 6.0), (2, 3.0), (5, 1.0)):
        nn.init.constant_(layer.weight, value)
        collector.step(log_weight=torch.tensor(weight).log() - 900)
    resumed.load_state_dict(collector.state_dict())
    mean, std = resumed.predict(torch.ones(1))
    assert (mean.item(), std.item() ** 2) == pytest.approx((1.7, 1.41 / (1 - 0.46)), rel=1e-3)


def test_a_frozen_tensor_that_changes_after_all_is_followed():
    layer = nn.Linear(1, 1).requires_grad_(False)
    collector = lmc.WeightCollector(layer)
    for bias in (1, 1, 4):
        layer.bias.data.fill_(bias)
        collector.step()
    assert collector.predict(torch.zeros(1)).mean == 2
    assert len({id(t) for sample in collector.samples for t in sample.values()}) == 3
