"""Arrays in, arrays out: the cost, its canonical dual, cold start and certificates."""
