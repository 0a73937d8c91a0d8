"""Computed tomography: geometries, scan files and their reconstruction."""
