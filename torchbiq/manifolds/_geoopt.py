"""geoopt, without the warnings that importing it raises."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.script.*")
    import geoopt as geoopt
