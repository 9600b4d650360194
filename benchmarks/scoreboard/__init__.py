"""How few evaluations a solver needs, on public problems, circuits and imitations of real simulators."""
