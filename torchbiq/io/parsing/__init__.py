"""From text to numbers: cells, rows, matrices and tables."""
