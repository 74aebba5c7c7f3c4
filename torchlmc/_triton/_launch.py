"""How Triton kernels are built and launched."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

Floats, Integers = tl.pointer_type(tl.float32), tl.pointer_type(tl.int64)

IS_INTERPRETED = bool(triton.knobs.runtime.interpret)
KERNELS: list["Kernel"] = []

# The interpreter's time goes with the number of programs, so it takes fewer and larger blocks.
enlarges_blocks = IS_INTERPRETED
_LARGEST_BLOCK = 2**16


def start(device: torch.device) -> None:
    """Raise unless Triton can run kernels on this device."""
    if IS_INTERPRETED:
        if device.type != "cpu" and torch.cuda.is_available():
            raise RuntimeError("under TRITON_INTERPRET=1 the kernels take only CPU tensors")
    elif device.type == "cpu":
        raise RuntimeError("CPU tensors need TRITON_INTERPRET=1, set before Python starts")
    else:
        triton.runtime.driver.active.get_current_target()


class Kernel:
    """A Triton function with its block sizes, called as `kernel(programs, *arguments)`.

    Triton would build another binary whenever an integer is 1 or a multiple of 16, or an address
    is aligned differently. That is turned off, so the binary that was checked at its first use is
    the one that always runs.
    """

    def __init__(self, function: Callable[..., None], warps: int, blocks: dict[str, int]) -> None:
        names = [name for name in inspect.signature(function).parameters if name not in blocks]
        self.function = triton.jit(function, do_not_specialize=names)
        self.options, self.blocks = {"num_warps": warps, "enable_fp_fusion": True}, blocks
        KERNELS.append(self)

    def __call__(self, programs: int, first: Tensor, *others: Any, **blocks: int) -> None:
        launch = self.function[(programs,)]
        if IS_INTERPRETED:
            with np.errstate(all="ignore"):  # Lanes that are masked may hold anything.
                launch(first, *others, **self.blocks | blocks)
        else:
            with torch.cuda.device_of(first):
                launch(first, *others, **self.options, **self.blocks | blocks)

    def block(self, count: int, name: str = "BLOCK", most: int = _LARGEST_BLOCK) -> int:
        """The size of a block along an axis of `count` items; in the interpreter, up to `most`."""
        if not enlarges_blocks:
            return self.blocks[name]
        return max(min(triton.next_power_of_2(count), most), self.blocks[name])

    def over(self, count: int, *arguments: Any) -> None:
        """Launch enough programs of `BLOCK` items to cover `count`."""
        block = self.block(count)
        self(triton.cdiv(count, block), *arguments, BLOCK=block)


def kernel(warps: int = 4, **blocks: int) -> Callable[[Callable[..., None]], Kernel]:
    """Make a `Kernel` of a function, whose compile-time arguments are the `blocks`."""
    return lambda function: Kernel(function, warps, blocks)


def helper(function: Callable[..., Any]) -> Any:
    """Make a function that only kernels call. The interpreter runs it far sooner undecorated."""
    return function if IS_INTERPRETED else triton.jit(function)


if IS_INTERPRETED:

    def bound(count: Any) -> int:
        """The end of a loop. Under NumPy 2.4, Triton 3.6's interpreter cannot convert it itself."""
        return count.handle.data.item()

else:

    @triton.jit
    def bound(count: tl.tensor) -> tl.tensor:
        return count


def source(x: Tensor, out: Tensor) -> Tensor:
    """x as a contiguous tensor that a kernel may read while it writes `out`."""
    if x.untyped_storage().data_ptr() == out.untyped_storage().data_ptr():
        return x.clone(memory_format=torch.contiguous_format)
    return x.contiguous()


def uploaded(values: np.ndarray, device: torch.device) -> Tensor:
    """A small array on the device, flat. The host does not wait, and repeats no recent copy."""
    stream = None if IS_INTERPRETED else torch.cuda.current_stream(device)
    return _uploaded(values.tobytes(), values.dtype, device, stream)


@functools.lru_cache(maxsize=256)
def _uploaded(data: bytes, dtype: np.dtype, device: torch.device, _stream: Any) -> Tensor:
    """Each stream has its own copy, since only its own work is sure to follow the upload."""
    values = torch.from_numpy(np.frombuffer(data, dtype).copy())
    return (values if IS_INTERPRETED else values.pin_memory()).to(device, non_blocking=True)


@helper
def only_if(condition: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """A mask, where one scalar condition holds. Triton 3.9's interpreter refuses their `&`."""
    return tl.where(condition, mask, False)


@helper
def tile(ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    """The row and the column of each lane of a flat tile.

    As a matrix, a tile would be laid out anew for each shift, and some versions of Triton would
    read it down its columns.
    """
    lanes = tl.arange(0, ROWS * COLUMNS)
    return lanes // COLUMNS, lanes % COLUMNS


@helper
def shifted(values: tl.tensor, by: tl.tensor) -> tl.tensor:
    """Each lane of a flat tile replaced by the one `by` further on, wrapping round at its ends."""
    return tl.gather(values, (tl.arange(0, values.shape[0]) + by) & (values.shape[0] - 1), 0)


@helper
def voxel(at: tl.tensor, planes: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The plane, row and column of flat indices into a batch of stacks."""
    row = at // width
    return row // height % planes, row % height, at % width
