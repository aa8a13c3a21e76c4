"""Optional C++ copies of the hottest JAX kernels, for the CPU."""
