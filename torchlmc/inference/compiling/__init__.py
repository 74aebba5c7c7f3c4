"""Recording torch operations, and compiling them into one program."""

from ._compile import compile_chain, compile_function
