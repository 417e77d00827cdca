"""The GPU path, on a stand-in for CuPy and, where there is a device, on CuPy itself."""
