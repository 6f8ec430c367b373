"""A list of blocks over one state, and how often each move runs. It knows no kind of block."""
