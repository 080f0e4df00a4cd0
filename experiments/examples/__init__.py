"""Runnable examples. Each prints its figures and draws a picture."""
