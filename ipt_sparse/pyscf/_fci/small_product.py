"""A name in the FCI Hamiltonians that release fabe33e pickled."""


class SmallProduct:
    """Takes that release's tables while a pickle opens. They are then built anew."""
