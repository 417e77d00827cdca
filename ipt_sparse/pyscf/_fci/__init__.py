"""The FCI engine: determinants, symmetry sectors, the product, densities and the root search.

It takes integrals and vectors, and knows nothing of PySCF's solver objects. It calls PySCF's C
routines, and reaches the eigensolver through `ipt_sparse._services` only.
"""
