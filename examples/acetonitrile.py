"""The vibrational levels of acetonitrile, from 10^13 harmonic states, beside the published ones.

The force field is that of Bégué et al. (doi:10.1021/jp0406114), and the reference levels are those
of Odunlami et al. (doi:10.1063/1.4984266). Energies are in 1/cm.
"""

import argparse

import numpy as np

from bench_vs_primme.problems.sums import acetonitrile_terms
from bench_vs_primme.problems.vibrations import acetonitrile_levels
from ipt_sparse import ProductOperator, dressed_states


def name(quanta: np.ndarray) -> str:
    parts = [f"{'' if n == 1 else n}v{mode + 1}" for mode, n in enumerate(quanta) if n]
    return " + ".join(parts) or "zero point"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="6 levels, and not 70")
    k = 6 if parser.parse_args().quick else 70
    result = dressed_states(ProductOperator(*acetonitrile_terms(levels=14)), k, tol=50.0)
    levels, published = result.eigenvalues + result.corrections, acetonitrile_levels()
    print(f"On a basis of {len(result.basis):,} states, with the zero-point energy included:")
    print(f"{'largest part':22} weight     level  published  difference")
    for j, reference in zip(np.argsort(levels), published, strict=False):
        figures = f"{levels[j]:9.3f}  {reference:9.3f}  {levels[j] - reference:10.3f}"
        print(f"{name(result.labels[j]):22} {result.weights[j]:6.2f} {figures}")


if __name__ == "__main__":
    main()
