"""Watching each load and store of Triton's interpreter, which itself checks no address.

It runs programs one after another, so a race between them would go unseen too.
"""

import contextlib
import dataclasses
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves
from triton.runtime.interpreter import interpreter_builder as builder

from torchlmc import _fast
from torchlmc._triton import _launch

NOBODY, SEVERAL = -1, -2


class Memory:
    """The values of one dense tensor, with the programs that have read and written each."""

    def __init__(self, tensor):
        self.start, self.itemsize = tensor.data_ptr(), tensor.itemsize
        self.end = self.start + tensor.nbytes
        self.reader, self.writer = np.full((2, tensor.numel()), NOBODY, np.int32)

    def touch(self, addresses, program, writes):
        if addresses.max() >= self.end:
            raise IndexError("an access runs past the end of its tensor")
        at = (addresses - self.start) // self.itemsize
        for others in (self.writer[at], self.reader[at]) if writes else (self.writer[at],):
            if ((others != NOBODY) & (others != program)).any():
                raise RuntimeError("two programs race: one writes what the other uses")
        if writes:
            self.writer[at] = program
        else:
            before = self.reader[at]
            self.reader[at] = np.where((before == NOBODY) | (before == program), program, SEVERAL)

    def moved(self):
        return int((self.reader != NOBODY).sum() + (self.writer != NOBODY).sum()) * self.itemsize


class Watch:
    """Raises on a stray access or a race. `launches` has each one's name and the bytes it moved.

    A value counts once if it is read and once if it is written, however often that is done.
    """

    def __init__(self):
        self.launches, self._given, self._memories = [], [], []

    def call(self, original, kernel, *arguments):
        """Tensors that a kernel finds through a table are among its caller's arguments."""
        self._given = arguments
        return original(kernel, *arguments)

    def launch(self, original, kernel, programs, *arguments, **blocks):
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            found = [t for t in tree_leaves((arguments, self._given)) if torch.is_tensor(t)]
            dense = [
                t for t in found if torch._prims_common.is_non_overlapping_and_dense_or_false(t)
            ]
            self._memories = [Memory(t) for t in sorted(dense, key=lambda t: -t.nbytes)]
            original(kernel, programs, *arguments, **blocks)
        self.launches.append((kernel.function.fn.__name__, sum(m.moved() for m in self._memories)))

    def touch(self, pointers, mask, writes):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        if addresses.size:
            addresses = addresses.view(np.int64)
            first = addresses.min()
            memory = next((m for m in self._memories if m.start <= first < m.end), None)
            if memory is None:
                raise IndexError("an access lies outside every tensor that the kernel was given")
            memory.touch(addresses, builder.grid_idx[0], writes)


@contextlib.contextmanager
def watching():
    watch, load, store = Watch(), builder.create_masked_load, builder.create_masked_store
    call, launch = _fast.Triton.__call__, _launch.Kernel.__call__

    def watched_load(pointers, mask, *rest):
        watch.touch(pointers, mask, writes=False)
        return load(pointers, mask, *rest)

    def watched_store(pointers, values, mask, *rest):
        watch.touch(pointers, mask, writes=True)
        return store(pointers, values, mask, *rest)

    # Outside its debug mode the interpreter works out overflows and then ignores them.
    options = dataclasses.replace(builder.options, sanitize_overflow=False)
    hooks = {"create_masked_load": watched_load, "create_masked_store": watched_store}
    with (
        mock.patch.multiple(builder, options=options, **hooks),
        mock.patch.object(_fast.Triton, "__call__", lambda *a: watch.call(call, *a)),
        mock.patch.object(
            _launch.Kernel, "__call__", lambda *a, **k: watch.launch(launch, *a, **k)
        ),
    ):
        yield watch
