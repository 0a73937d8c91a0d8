"""Projectors, and the way from a `Scan` to its images."""
