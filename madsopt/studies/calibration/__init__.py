"""Sequential calibration: rule out, one parameter at a time, the values whose runs seldom match the data."""
