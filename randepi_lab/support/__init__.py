"""What every other part leans on: argument checks, atomic files, summaries and compilation."""
