"""Compile every Triton kernel for some cards, which need not be there, and print what each uses."""

import argparse
import importlib
import pkgutil
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget

import torchlmc._triton
from torchlmc._triton import _launch


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes of a thread's stack and local memory
    shared: int


def kernels():
    for module in pkgutil.iter_modules(torchlmc._triton.__path__):
        importlib.import_module(f"torchlmc._triton.{module.name}")
    return _launch.KERNELS


def usage(kernel, capability):
    signature = {p.name: p.annotation_type or "constexpr" for p in kernel.function.params}
    source = triton.compiler.ASTSource(kernel.function, signature, kernel.blocks)
    target = GPUTarget("cuda", capability, 32)
    binary = triton.compile(source, target=target, options=kernel.options)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
        report = subprocess.check_output(command, text=True)
    used = {name: int(size) for name, size in re.findall(r"([A-Z]+):(\d+)", report)}
    return Usage(used["REG"], used["STACK"] + used["LOCAL"], binary.metadata.shared)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capabilities", type=int, nargs="*", default=[75, 90])
    capabilities, faults = parser.parse_args().capabilities, 0
    if _launch.IS_INTERPRETED:
        sys.exit("nothing is compiled under TRITON_INTERPRET=1; unset it")
    print(f"Triton {triton.__version__}\n")
    print("| Kernel | Card | Registers | Bytes spilled | Shared bytes |\n" + "| --- " * 5 + "|")
    for kernel in kernels():
        name = f"{kernel.function.__module__.split('.')[-1]}.{kernel.function.__name__}"
        for capability in capabilities:
            used = usage(kernel, capability)
            print(f"| {name} | sm_{capability} |", " | ".join(map(str, used)), "|", flush=True)
            # Every card that Triton supports gives a block 48 KB of shared memory.
            faults += used.spilled > 0 or used.shared > 48 * 1024
    sys.exit(f"{faults} binaries spill, or need too much shared memory" if faults else 0)


if __name__ == "__main__":
    main()
