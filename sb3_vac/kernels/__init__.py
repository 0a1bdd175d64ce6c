"""Compiled (numba) kernels. Internal; each update is tested against `sb3_vac.objective`."""
