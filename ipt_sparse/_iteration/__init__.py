"""The iteration for one group of columns."""
