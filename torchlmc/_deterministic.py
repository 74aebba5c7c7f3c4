"""Operations whose results on a GPU would vary, or which `use_deterministic_algorithms` refuses."""

import torch
from torch import Tensor


def _is_refused(x: Tensor) -> bool:
    return not x.is_cpu and torch.are_deterministic_algorithms_enabled()


def median(x: Tensor, dim: int, skips_nan: bool = False) -> Tensor:
    """The values of `x.median(dim)`, or of `nanmedian`. CUDA's indices are not repeatable."""
    if not _is_refused(x):
        return (x.nanmedian(dim) if skips_nan else x.median(dim)).values
    known = (~x.isnan()).sum(dim, keepdim=True)
    middle = (known - 1).clamp_min(0) // 2
    if not skips_nan:
        middle = middle.where(known == x.shape[dim], x.shape[dim] - 1)  # NaN is sorted last
    return x.sort(dim).values.gather(dim, middle).squeeze(dim)


def cumsum(x: Tensor, dim: int) -> Tensor:
    """`x.cumsum(dim)` for floats. Older versions of torch are not deterministic on CUDA."""
    if not _is_refused(x):
        return x.cumsum(dim)
    x, reach = x.movedim(dim, 0), 1
    while reach < len(x):
        x, reach = torch.cat((x[:reach], x[reach:] + x[:-reach])), 2 * reach
    return x.movedim(0, dim)


class GroupSums:
    """Sums the last axis by groups, in a fixed order, which `index_add_` lacks on a GPU.

    On a GPU, groups of similar size are padded with zeros to form the rows of a matrix.

    Args:
        owners: The group of each term, from 0 to below `count`, on the CPU.
    """

    def __init__(self, owners: Tensor, count: int, device: torch.device) -> None:
        self._owners, self._count = owners, count
        if device.type == "cpu":
            return
        sizes, terms = owners.bincount(minlength=count), owners.argsort(stable=True)
        starts, classes = sizes.cumsum(0) - sizes, sizes.double().log2().ceil()
        terms = torch.cat((terms, terms.new_tensor([len(terms)])))  # the last stands for a zero
        self._tables = []
        for members in (classes == size for size in classes.unique()):
            columns = torch.arange(int(sizes[members].max()), device="cpu")
            places = (starts[members, None] + columns).where(columns < sizes[members, None], -1)
            self._tables.append(terms[places].to(device))
        self._rows = classes.argsort(stable=True).argsort().to(device)

    def __call__(self, terms: Tensor) -> Tensor:
        if terms.is_cpu or not self._count:
            sums = terms.new_zeros(*terms.shape[:-1], self._count)
            return sums.index_add_(-1, self._owners, terms) if self._count else sums
        terms = torch.nn.functional.pad(terms, (0, 1))
        return torch.cat([terms[..., table].sum(-1) for table in self._tables], -1)[..., self._rows]
