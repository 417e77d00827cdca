"""The final check: whether the pairs found are the wanted ones, and accurate."""
