"""What backs a figure in the docs, or a constant in the code."""
