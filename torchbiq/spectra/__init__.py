"""Every real eigenpair of a tensor: by homotopy where that is affordable, and else from many starts."""
