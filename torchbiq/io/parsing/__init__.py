"""From text to numbers: cells, rows and matrices."""
