"""IPT in the methods that work on excitation amplitudes: TDA, CISD and EOM-CCSD.

These call Davidson's method as a plain function, so each mixin has a `kernel` of its own. It takes
PySCF's product and diagonal, and leaves the results as PySCF does.
"""
