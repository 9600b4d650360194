"""Blackbox optimisation of slow simulators with MADS and surrogates."""
