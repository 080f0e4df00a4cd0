"""Eigenpairs: the extreme ones by local search, and whole spectra."""
