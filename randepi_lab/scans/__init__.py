"""From files to a `Scan`. Nothing here knows a projector or a solver."""
