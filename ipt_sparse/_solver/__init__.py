"""Around the iteration: splitting the work, checking the answer, and the fallback solvers."""
