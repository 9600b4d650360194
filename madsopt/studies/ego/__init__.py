"""Efficient global optimisation (Jones, Schonlau and Welch, 1998)."""
