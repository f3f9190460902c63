"""One module for each part of the benchmark. Each has a docstring and a function `run(report)`."""
