"""Fitting a surrogate model from Python."""

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from madsopt.models.model import Model, as_numbers, fit
from madsopt.problem.errors import InputError
from madsopt.settings.definition import parse_definition


def fit_model(definition: str, X: ArrayLike, Z: ArrayLike) -> Model:
    """Fit the model that a definition names, such as ``TYPE KRIGING``, to inputs X and outputs Z.

    X and Z have a row for each point. Column 0 of Z is the objective, and the others are constraints that hold where
    they are at most 0. NaN marks an output that failed. The model's ``predict(Q)`` and ``sigma(Q)`` each return a row
    for each query and a column for each output.

    Raises InputError, a ValueError, if the definition is wrong or these data cannot give that model.
    """
    if not isinstance(definition, str):
        raise InputError(f"the definition must be text such as 'TYPE KRIGING', not {type(definition).__name__}")
    parsed = parse_definition(definition)
    x, z = (a[:, None] if a.ndim == 1 else a for a in (as_numbers(X, "X"), as_numbers(Z, "Z")))
    if x.ndim != 2 or z.ndim != 2 or len(x) != len(z) or 0 in (x.shape[1], z.shape[1]):
        raise InputError(f"X and Z need one row for each point, but their shapes are {x.shape} and {z.shape}")
    if not np.isfinite(x).all():
        raise InputError(f"row {np.isfinite(x).all(axis=1).argmin()} of X holds NaN or an infinity")
    with threadpool_limits(1, "blas"):  # Threads slow down matrices this small, and change the rounding.
        return fit(parsed, x, z)
