"""From words to conventions: what a file says of its order, notation, unit and symmetry."""
