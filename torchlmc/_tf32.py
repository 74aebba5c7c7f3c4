"""Turning torch's global TF32 switches off, and back to exactly what they were."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

# Since torch 2.9 the switches form a tree, in which "none" follows the parent. A getter shows only
# the outcome, and the older switches write to the leaves.
_ROOT, _BACKENDS = ("generic", "all"), ("cuda", "mkldnn")
_PARENTS = (_ROOT, *((backend, "all") for backend in _BACKENDS))
_LEAVES = tuple((backend, op) for backend in _BACKENDS for op in ("matmul", "conv", "rnn"))
_get: Any = getattr(torch._C, "_get_fp32_precision_getter", None)
_set: Any = getattr(torch._C, "_set_fp32_precision_setter", None)


class Switches:
    """The TF32 switches are global, so they are restored when the last thread is done."""

    def __init__(self) -> None:
        self._lock, self._users = threading.RLock(), 0
        self._undo: list[Callable[[], Any]] = []
        self._is_cudnn_flag_stale = False

    def turn_off(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            if _get is not None:
                self._turn_tree_off()
            elif torch.backends.cudnn.allow_tf32:
                self._clear_cudnn_flag()
            # This raises while a leaf allows more than it does, so it is read last.
            if (products := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                self._undo.append(partial(torch.set_float32_matmul_precision, products))

    def put_back(self) -> None:
        with self._lock:
            self._users -= 1
            while self._undo and not self._users:
                self._undo.pop()()

    def _turn_tree_off(self) -> None:
        self._is_cudnn_flag_stale = _get("cuda", "conv") == _get("cuda", "rnn") == "tf32"
        own = {}
        for key in _PARENTS:
            own[key] = _get(*key)
            _set(*key, "none")
        own |= {key: _get(*key) for key in _LEAVES}
        _set(*_ROOT, "ieee")
        for key in _LEAVES:
            if own[key] in ("none", "ieee"):
                continue
            # cuDNN's leaves may start as "tf32" and yet follow a parent. No setter can bring that
            # back, so they must not be written.
            if _get(*key) == "ieee":
                del own[key]
            else:
                _set(*key, "ieee")
        self._undo.append(lambda: [_set(*key, value) for key, value in own.items()])

    def _clear_cudnn_flag(self) -> None:
        torch._C._set_cudnn_allow_tf32(False)
        self._undo.append(partial(torch._C._set_cudnn_allow_tf32, True))

    def mend(self, error: RuntimeError) -> bool:
        """Whether the error came from reading `cudnn.allow_tf32`, which will work from now on.

        That flag cannot be read while it differs from the leaves, and setting it writes to them. So
        it is cleared only for code that uses it, as `cudnn.flags` does.
        """
        with self._lock:
            if not (self._users and self._is_cudnn_flag_stale and "allow_tf32" in str(error)):
                return False
            self._is_cudnn_flag_stale = False
            self._clear_cudnn_flag()
            return True
