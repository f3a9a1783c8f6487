"""Side-by-side measurements. `python -m tests.benchmarks -h` lists them; none is a test."""
