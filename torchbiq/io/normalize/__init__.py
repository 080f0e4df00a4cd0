"""Applies conventions and options to a file's numbers."""
