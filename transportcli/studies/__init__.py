"""What is asked of the solver: one run, its error, comparisons, refinement and analysis."""
