"""Eigenstates of a `ProductOperator`, on the few product states that they reach."""
