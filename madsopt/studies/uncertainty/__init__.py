"""Optimisation under uncertainty: each design is judged by a risk measure over one sample of realisations."""
