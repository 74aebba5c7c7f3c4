"""The groups of rows of `benchmark.py`. Each has a function `rows`."""
