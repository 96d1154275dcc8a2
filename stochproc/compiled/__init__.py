"""What kernels are built from: the compiler and its cache, arithmetic and random numbers."""
