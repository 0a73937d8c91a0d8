"""`solve`: the fast implementation of the method that `paper` specifies."""
