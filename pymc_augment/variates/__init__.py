"""Random variates and special functions, written so that LLVM vectorises them."""
