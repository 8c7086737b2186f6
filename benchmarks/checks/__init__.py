"""The largest checks, which take too long for the tests: `pytest -n 2 benchmarks/checks`."""
