"""Runnable examples of training through an M-eigenvalue."""
