"""The lowest states of a spin chain on a GPU: from a stored matrix, then from products alone.

This has run only on a stand-in for CuPy, not yet on a GPU. See docs/gpu.md.
"""

from bench_vs_primme.gpu import why_no_gpu
from bench_vs_primme.problems import ising
from ipt_sparse import eigsh_near

SITES = 12  # 2**SITES rows; a GPU needs many more to be busy


def main() -> None:
    from cupyx.scipy.sparse import csr_matrix
    from cupyx.scipy.sparse.linalg import LinearOperator

    hamiltonian = csr_matrix(ising(SITES))
    result = eigsh_near(hamiltonian, 4)
    print(result)

    # The eigenvectors are on the device, ready for more work there.
    ground = result.eigenvectors[:, 0]
    print(f"the ground state is spread over {float(1 / (ground**4).sum()):.2f} basis states\n")

    def product(block):
        return hamiltonian @ block

    operator = LinearOperator(hamiltonian.shape, product, matmat=product, dtype=hamiltonian.dtype)
    print(eigsh_near(operator, 4, diag=hamiltonian.diagonal()))


if __name__ == "__main__":
    if reason := why_no_gpu():
        print(f"This example needs a GPU. {reason}")
    else:
        main()
