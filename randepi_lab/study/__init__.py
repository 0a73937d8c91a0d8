"""The experiments behind the notebooks, and their figures."""
