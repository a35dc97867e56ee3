"""The nodes of the simulations, the comparison with their truth, and the demos."""
