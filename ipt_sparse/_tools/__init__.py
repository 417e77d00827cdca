"""What is built on the solver: refinement, continuation and diagnosis."""
