"""Benchmarks of ipt_sparse against PRIMME, SciPy and LAPACK: ``python -m bench_vs_primme``."""
