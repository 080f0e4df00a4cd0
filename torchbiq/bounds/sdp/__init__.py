"""The semidefinite solvers behind the sum-of-squares bounds. `relaxation` chooses among them."""
