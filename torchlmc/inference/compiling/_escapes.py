"""Noticing that a recorded function reads values into Python or NumPy.

Such a read issues no torch operation, so a recording would freeze whatever is decided by it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

_READERS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr"}
# These functions read the tensors in a list without dispatching an operation that can be recorded.
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class EscapeWatch(TorchFunctionMode):
    """Raises on exit if Python read a tensor that `varies` between calls. Constants may be read."""

    def __init__(self, varies: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self._varies, self._reader = varies, ""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        read = args[:1] if name in _READERS else ()
        if name in _BUILDERS:
            read = pytree.tree_leaves(
                [x for x in (*args, *kwargs.values()) if not torch.is_tensor(x)]
            )
        if any(torch.is_tensor(x) and self._varies(x) for x in read):
            self._reader = name
        return function(*args, **kwargs)

    def __exit__(self, kind: Any, *rest: Any) -> None:
        super().__exit__(kind, *rest)
        # Raise only on exit, because the recorded function could catch an error raised inside it.
        if kind is None and self._reader:
            raise RuntimeError(
                f"the potential reads values outside torch, by {self._reader}(), and a recording "
                "would freeze them; use torch.where"
            )
