"""One extreme eigenpair of each tensor, by local search."""
