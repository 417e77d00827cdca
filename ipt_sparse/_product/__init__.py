"""Operators that are sums of products of small matrices, and their entries on demand."""
