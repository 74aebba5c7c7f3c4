"""Triton kernels on float32 tensors. Each has a plain torch twin beside its caller.

No program reads what another writes in the same launch, so a result does not depend on their order.
"""
