"""Short programs from variables to numbers, which cached kernels interpret."""
