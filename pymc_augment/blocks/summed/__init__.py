"""Variables that can be summed or integrated out, and the parameters that move without them."""
