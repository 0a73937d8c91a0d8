"""Compiled functions on plain arrays. They check nothing: callers validate shapes first."""
