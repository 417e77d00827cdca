"""The forms an operator can come in, behind one interface."""
