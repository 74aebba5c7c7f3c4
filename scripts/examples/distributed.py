"""Two uses of several processes. Start it with `torchrun --standalone --nproc-per-node 2`."""

import os

import torch
import torch.distributed.nn  # any later, and it would keep the group alive until Python exits
from torch import distributed, nn

import torchlmc

SIZE, TRUE_WEIGHTS = 2000, torch.tensor([1.0, -2.0, 0.5])


def one_chain_on_shared_data(features, targets):
    """DDP averages the gradients, and one seed gives every replica the same noise."""
    rank, ranks = distributed.get_rank(), distributed.get_world_size()
    features, targets = features[rank::ranks], targets[rank::ranks]
    layer = nn.Linear(3, 1, bias=False).to(features.device)
    model = nn.parallel.DistributedDataParallel(layer)
    sampler = torchlmc.SGLD(model.parameters(), lr=0.02, num_data=SIZE, seed=0)
    collector = torchlmc.WeightCollector(layer, burn_in=300, thin=10)
    for _ in range(1300):
        batch = torch.randint(len(features), (200,))
        sampler.zero_grad()
        ((model(features[batch])[:, 0] - targets[batch]).square().mean() / 2).backward()
        sampler.step()
        collector.step()
    return collector.predict(torch.eye(3, device=features.device))


def independent_chains(features, targets):
    """Each rank has its own seed, and `sample` pools the chains of all."""
    weights = torch.zeros(8, 3, device=features.device, requires_grad=True)
    sampler = torchlmc.MALA([("weights", weights)], lr=1e-3, seed=distributed.get_rank())

    def potential(weights):
        return (weights @ features.T - targets).square().sum(1) / 2

    return torchlmc.sample(sampler, potential, draws=500, warmup=300, adapt=True)


def main():
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    torch.manual_seed(0)
    features = torch.randn(SIZE, 3)
    data = features.to(device), (features @ TRUE_WEIGHTS + torch.randn(SIZE)).to(device)
    torch.manual_seed(1 + distributed.get_rank())
    prediction, run = one_chain_on_shared_data(*data), independent_chains(*data)
    if distributed.get_rank() == 0:
        print("SGLD under DDP: mean", prediction.mean[:, 0], "std", prediction.std[:, 0])
        print(f"MALA, {len(run['weights'].draws)} chains:\n{run.summary()}")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
