"""Stochastic simulators: MADS while its gains stand out, then a smoothed model, and repeats to decide and measure."""
