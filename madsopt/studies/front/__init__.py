"""Several objectives: MADS, for which a point is a success if it adds to the hypervolume of the front."""
