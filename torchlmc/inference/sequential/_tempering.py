"""Replica exchange: hotter copies of each chain carry states across the gaps between modes."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import _deterministic
from ...samplers import Metropolis, Sampler
from .._run import Run
from ..running import BoundPotential, Chain, assign

_TARGET_SWAP_RATE = 0.4
_UNSEEN, _RISING, _FALLING = 0, 1, 2  # a state's progress on its round trip


class Replicas(Chain):
    """`rungs` copies of every chain along the chain axis, the coldest first.

    It moves a copy of the sampler on parameters of its own. After each step, alternately the even
    and the odd pairs of rungs try to swap states, so a state keeps its direction along the ladder
    (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).
    """

    def __init__(
        self,
        sampler: Sampler,
        potential: Callable[..., Tensor] | None,
        chains: int | None,
        rungs: int,
        max_temperature: float,
    ) -> None:
        self._original, self._original_chains = sampler, chains
        self.rungs, self.width = rungs, chains or 1
        _check(sampler)
        replica = _replicate(sampler, chains, rungs)
        if potential is None:
            potential = _zero_potential
        elif chains is None:
            potential = torch.vmap(potential, randomness="different")
        self._potential = potential
        super().__init__(replica, BoundPotential(replica, potential), rungs * self.width)
        self._check_potential()

        like = self.params[0].detach()
        self.ladder = Ladder(replica, rungs, self.width, max_temperature)
        rung = torch.arange(rungs, device=like.device)
        self._partners = [(((rung + odd) ^ 1) - odd).clamp(0, rungs - 1) for odd in (0, 1)]
        replica.chain_state = {
            "odd": rung.new_zeros((), dtype=torch.bool),
            "heading": rung.new_zeros(rungs, self.width),
            "round_trips": rung.new_zeros(()),
            "swaps": rung.new_zeros(rungs - 1),
            "swap_attempts": rung.new_zeros(rungs - 1),
            "swap_probability": like.new_zeros(rungs - 1),
        }

    def _check_potential(self) -> None:
        problem = (
            f"replicas={self.rungs} calls the potential on {self.chains} chains at once, so it "
            "must take its parameters as arguments and work for any number of chains"
        )
        try:
            with torch.no_grad():
                value = self._potential(*self.sampler.all_params())
        except RuntimeError as error:
            raise ValueError(f"{problem}, but it raised: {error}") from error
        if value.shape != (self.chains,):
            raise ValueError(f"{problem}, but it returned the shape {tuple(value.shape)}")

    def step(self) -> None:
        super().step()
        carry = self.sampler.chain_state
        partner = self._partners[1].where(carry["odd"], self._partners[0])
        rung = torch.arange(self.rungs, device=partner.device)
        energy, coldness = (
            self._energy().view(self.rungs, self.width),
            1 / self.ladder.temperatures(),
        )
        log_ratio = (coldness - coldness[partner]).unsqueeze(1) * (energy - energy[partner])
        probability = log_ratio.clamp_max(0).exp().nan_to_num(0.0)
        # Both rungs of a pair read the same uniform, so they agree.
        swap = self.sampler.noise.uniform(energy)[torch.minimum(rung, partner)] < probability

        def exchange(tensor: Tensor) -> Tensor:
            rows = tensor.reshape(self.rungs, self.width, -1)
            return rows[partner].where(swap.unsqueeze(2), rows).reshape(tensor.shape)

        assign(self.params, [exchange(p) for p in self.params])
        if isinstance(self.sampler, Metropolis):
            self.sampler.permute_cache(exchange)
        heading = exchange(carry["heading"])
        carry["round_trips"] = carry["round_trips"] + (heading[0] == _FALLING).sum()
        heading = heading.masked_fill((rung == 0).unsqueeze(1), _RISING)
        at_top = (rung == self.rungs - 1).unsqueeze(1) & (heading != _UNSEEN)
        carry["heading"] = heading.masked_fill(at_top, _FALLING)
        tried = (partner > rung)[:-1]
        carry["swaps"] = carry["swaps"] + swap[:-1].sum(1) * tried
        carry["swap_attempts"] = carry["swap_attempts"] + self.width * tried
        carry["swap_probability"] = probability[:-1].mean(1).where(tried, carry["swap_probability"])
        carry["odd"] = ~carry["odd"]

    def _energy(self) -> Tensor:
        sampler = self.sampler
        cached = sampler.chain_state.get("value")
        energy = self._potential(*sampler.all_params()) if cached is None else cached
        for group in sampler.param_groups:
            for p in group["params"]:
                if any(p is live for live in self.params):
                    energy = energy + sampler.extra_energy(group, p)
        return energy

    def states(self) -> list[Tensor]:
        return [p.detach()[: self.width] for p in self.params]

    def describe(self, run: Run, tally: Callable[[str], Tensor]) -> None:
        super().describe(run, tally)
        run.temperatures = self.ladder.temperatures().clone()
        run.swap_rates = tally("swaps") / tally("swap_attempts")
        run.round_trips = int(tally("round_trips"))

    def hand_back(self) -> None:
        """Copy the position and settings of the coldest replica to the user's sampler."""
        original, cold = self._original, slice(self.width) if self._original_chains else 0
        assign(original.live_params(), [p[cold] for p in self.params])
        original.preconditioner = self.sampler.preconditioner
        for own, group in zip(original.param_groups, self.sampler.param_groups, strict=True):
            if isinstance(group["lr"], Tensor) and not isinstance(own["lr"], Tensor):
                own["lr"] = float(group["lr"][0])
            if "jitter" in own:
                own["jitter"] = group["jitter"]


class Ladder:
    """The `Tuner` of the temperatures: it evens out the swap rates between neighbouring rungs."""

    def __init__(self, sampler: Sampler, rungs: int, width: int, max_temperature: float) -> None:
        self.sampler, self.width = sampler, width
        self.coldest, self.span = sampler.shared_setting("temperature"), math.log(max_temperature)
        gap = min(math.log(2), self.span / (rungs - 1))
        self.gaps = sampler.all_params()[0].detach().new_full((rungs - 1,), gap)  # in log T
        self._apply()

    def _apply(self) -> None:
        logs = torch.nn.functional.pad(_deterministic.cumsum(self.gaps, 0), (1, 0))
        ladder = self.coldest * logs.exp()
        temperatures = ladder.repeat_interleave(self.width)
        for group in self.sampler.param_groups:
            group["temperature"] = temperatures

    def temperatures(self) -> Tensor:
        """The temperature of each rung."""
        return self.sampler.param_groups[0]["temperature"][:: self.width]

    def update(self, step: int) -> None:
        """Widen the gaps that swap too easily and narrow the others, within the highest T."""
        if step % 2 == 0:
            error = self.sampler.chain_state["swap_probability"] - _TARGET_SWAP_RATE
            gaps = (self.gaps * (error * (1 + step / 20) ** -0.7 / 2).exp()).clamp_min(1e-4)
            self.gaps = gaps * (self.span / gaps.sum()).clamp_max(1)
            self._apply()

    def state_dict(self) -> dict[str, Any]:
        """Tensors for a checkpoint."""
        return {"gaps": self.gaps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        self.gaps = state["gaps"].to(self.gaps)
        self._apply()


def _zero_potential(*params: Tensor) -> Tensor:
    return params[0].new_zeros(len(params[0]))


def _check(sampler: Sampler) -> None:
    if not sampler.can_temper:
        raise ValueError(
            "replicas need the energy of the distribution that is sampled, which "
            f"{type(sampler).__name__} does not have; use a Metropolis sampler such as MALA or "
            "MYMALA"
        )
    if sampler.sampled_in_terms():
        raise ValueError(
            "replicas are copies of the parameters, and a prox that holds a parameter cannot "
            "follow its copies; put that term into the potential, or drop replicas"
        )
    temperature = sampler.shared_setting("temperature")
    if isinstance(temperature, Tensor) or temperature == 0:
        raise ValueError(f"replicas need one positive temperature to start from, not {temperature}")


def _replicate(sampler: Sampler, chains: int | None, rungs: int) -> Sampler:
    """A sampler with the same settings and noise, on copies of the parameters for each rung."""

    def tile(p: Tensor) -> Tensor:
        rows = p.detach() if chains else p.detach()[None]
        if chains and p.shape[:1] != (chains,):  # frozen, and common to all chains
            return p
        return torch.cat([rows] * rungs).requires_grad_(p.requires_grad)

    replica = copy.copy(sampler)
    replica.state = defaultdict(dict)
    replica.param_groups = [
        {
            key: value.repeat(rungs) if isinstance(value, Tensor) and value.numel() > 1 else value
            for key, value in group.items()
        }
        | {"params": [tile(p) for p in group["params"]]}
        for group in sampler.param_groups
    ]
    return replica
