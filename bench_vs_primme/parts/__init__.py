"""The parts of the benchmark. Each is a module with ``run(quick, ...) -> list[dict]``."""
