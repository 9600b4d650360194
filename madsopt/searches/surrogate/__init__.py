"""The search of SGTELIB_MODEL_SEARCH: fit a model, optimise a formulation on it, and evaluate the best points."""
