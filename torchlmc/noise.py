"""The one source of randomness: a counter-based stream that is two integers of state."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from . import _checks, _fast
from ._distributed import world_size

__all__ = ["NoiseStream"]

_WORD = 0xFFFFFFFF


class NoiseStream:
    """A reproducible sequence of draws, each a tensor of independent values.

    Draw number `position` is a function of `seed` and `position` alone (Philox4x32-10 and the
    Box-Muller transform), whatever the number of threads. Values have float32 resolution in every
    dtype, and reach 6.7 standard deviations. They are the same on the CPU and on CUDA, unless CUDA
    runs without the Triton kernels: each draw then comes from a `torch.Generator` seeded from those
    integers.

    Args:
        seed: An integer in [0, 2**64). `None` takes one from torch's global generator.

    Example:
        >>> import torch
        >>> from torchlmc import noise
        >>> stream, like = noise.NoiseStream(seed=7), torch.empty(3)
        >>> first = stream.normal(like)
        >>> stream.position = 0
        >>> torch.equal(first, stream.normal(like))
        True
    """

    shard = 0  # added to that of every draw, on a process that holds its own parameters

    def __init__(self, seed: int | None = None) -> None:
        self._seed_was_given = seed is not None
        if seed is None:
            seed = _fresh_seed()
        self.seed = _checks.count("seed", seed, minimum=0)
        if self.seed >= 2**64:
            raise ValueError(f"seed must be below 2**64, not {seed}")
        self.position = 0

    @property
    def seed_was_given(self) -> bool:
        """Whether the seed is the user's, and not one from torch's generator."""
        return self._seed_was_given

    def normal(self, like: Tensor, shard: int = 0) -> Tensor:
        """The next draw of standard normals, with the shape, dtype and device of `like`.

        Processes that hold different parts of one tensor pass different values of `shard`.
        """
        if draws := self._by_triton([like], [shard], torch.contiguous_format):
            return draws[0]
        key = self.reserve(1, shard)
        if _fast.usable(like, differentiable=True):
            out = torch.empty(like.shape, dtype=like.dtype, device=like.device)
            _fast.run("noise.normal", out.numel(), out.view(1, -1), 1, *key)
            return out
        if _has_generator(like):
            return _from_generator(like, like.shape, *key)
        return _plain_normal(like.shape, like.device, *key).to(like.dtype)

    def normals(self, likes: Sequence[Tensor], shards: Sequence[int]) -> list[Tensor]:
        """A draw for each tensor. On CUDA one launch serves all that share a dtype and a shard."""
        if draws := self._by_triton(likes, shards, torch.preserve_format):
            return draws
        if len(likes) < 2 or not all(map(_has_generator, likes)) or _FILL.runs_beside(likes[0]):
            return list(map(self.normal, likes, shards))
        kinds: dict[object, list[int]] = {}
        for index, (like, shard) in enumerate(zip(likes, shards, strict=True)):
            kinds.setdefault((like.device, like.dtype, shard), []).append(index)
        draws = list(likes)
        for members in kinds.values():
            sizes = [likes[index].numel() for index in members]
            key = self.reserve(len(members), shards[members[0]])
            parts = _from_generator(likes[members[0]], [sum(sizes)], *key).split(sizes)
            for index, part in zip(members, parts, strict=True):
                draws[index] = _laid_out(part, likes[index])
        return draws

    def _by_triton(
        self, likes: Sequence[Tensor], shards: Sequence[int], layout: torch.memory_format
    ) -> list[Tensor]:
        """A draw for each tensor from one launch, or an empty list if that cannot serve them."""
        is_plain = all(type(like) in _fast.TYPES and like.is_floating_point() for like in likes)
        if not (len(set(shards)) == 1 and is_plain and _FILL.runs_beside(likes[0])):
            return []
        outs = [torch.empty_like(x, dtype=torch.float32, memory_format=layout) for x in likes]
        if not _FILL(outs, lambda: self.reserve(len(outs), shards[0])):
            return []
        return [out.to(like.dtype) for out, like in zip(outs, likes, strict=True)]

    def uniform(self, like: Tensor) -> Tensor:
        """The next draw of values uniform between 0 and 1."""
        return torch.special.ndtr(self.normal(like))

    def stacked_normals(self, likes: Sequence[Tensor], rounds: int) -> list[Tensor]:
        """What `rounds` passes of `normal` over `likes` would give, stacked for each of them."""
        if not (likes and all(_fast.usable(like, differentiable=True) for like in likes)):
            passes = [[self.normal(like) for like in likes] for _ in range(rounds)]
            return [torch.stack(draws) for draws in zip(*passes, strict=True)]
        seed, shard, first = self.reserve(rounds * len(likes))
        stacks = [like.new_empty(rounds, *like.shape) for like in likes]
        for draw, out in enumerate(stacks, first):
            rows = out.view(rounds, -1)
            _fast.run("noise.normal", out.numel(), rows, len(likes), seed, shard, draw)
        return stacks

    def reserve(self, draws: int, shard: int = 0) -> tuple[int, int, int]:
        """Set aside draws for a kernel: the seed as a signed integer, the shard, the first draw."""
        self.position += draws
        return (self.seed + 2**63) % 2**64 - 2**63, self.shard + shard, self.position - draws


def _trial(x: Tensor) -> list[Tensor]:
    stream = NoiseStream(2**63 + 5)
    stream.position = 2**32 - 1
    return stream.normals([x, x[0, 0].T], [3, 3])


_FILL = _fast.Triton("noise.fill", _trial)


def _fresh_seed() -> int:
    if world_size() > 1:
        raise ValueError(
            f"seed=None is ambiguous on {world_size()} ranks: give every rank the same seed for "
            "replicas of one chain (DDP, FSDP), or seed=base + rank for independent chains"
        )
    return int(torch.randint(2**63 - 1, (), device="cpu"))


def _has_generator(like: Tensor) -> bool:
    return like.is_cuda and type(like) in _fast.TYPES and not _fast.tracing()


def _laid_out(flat: Tensor, like: Tensor) -> Tensor:
    """A multi-tensor launch takes only tensors whose strides agree."""
    if like.is_contiguous():
        return flat.view(like.shape)
    return flat.as_strided(like.shape, torch.empty_like(like, device="meta").stride())


def _from_generator(like: Tensor, shape: Sequence[int], *key: int) -> Tensor:
    """One launch on the device, where the plain form would take a hundred."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=8).digest()
    generator = torch.Generator(like.device).manual_seed(int.from_bytes(digest, "little"))
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def _philox(counter: Sequence[Tensor | int], seed: int) -> list[Tensor]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), on 32-bit words held in int64."""
    c0, c1, c2, c3 = counter
    k0, k1 = seed & _WORD, (seed >> 32) & _WORD
    for _ in range(10):
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c2 = ((p1 >> 32) ^ c1 ^ k0) & _WORD, ((p0 >> 32) ^ c3 ^ k1) & _WORD
        c1, c3 = p1 & _WORD, p0 & _WORD
        k0, k1 = (k0 + 0x9E3779B9) & _WORD, (k1 + 0xBB67AE85) & _WORD
    return [c0, c1, c2, c3]  # type: ignore[list-item]  # one tensor reaches all four words


def _plain_normal(
    shape: torch.Size, device: torch.device, seed: int, shard: int, draw: int
) -> Tensor:
    index = torch.arange((shape.numel() + 3) // 4, device=device)
    words = torch.stack(_philox((index, shard, draw & _WORD, draw >> 32), seed), -1).view(-1, 2)
    radius = (-2 * ((words[:, 0].float() + 0.5) * 2.0**-32).log()).sqrt()
    angle = words[:, 1].int().float() * (math.pi * 2.0**-31)
    pairs = torch.stack((radius * angle.cos(), radius * angle.sin()), -1)
    return pairs.view(-1)[: shape.numel()].view(shape)
