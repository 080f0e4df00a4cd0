"""The search for tensors up to 3 × 3: a grid scan, then Newton's method, with the linear algebra written out."""
