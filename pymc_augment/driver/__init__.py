"""`pymc_augment.sample`: whole chains in compiled code, and their result."""
