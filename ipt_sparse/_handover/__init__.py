"""Recognising problems that are too far from diagonal, and solving them without IPT."""
