"""Gets points evaluated: the driver, simulator processes, executors and the journal."""
