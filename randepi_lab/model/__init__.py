"""What is to be solved, how good a point is, and what a solver returns."""
