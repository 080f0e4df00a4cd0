"""Reproductions of the papers, benchmarks and examples. Run `python -m experiments --help`."""
