"""What ``madsopt model`` finds out, as JSON data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from madsopt.api.samples import Samples
from madsopt.models.data import NotReady
from madsopt.models.model import Model, fit
from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError
from madsopt.settings.definition import parse_definition

USUAL = (
    "TYPE PRS DEGREE 1",
    "TYPE PRS DEGREE OPTIM RIDGE OPTIM METRIC RMSECV",
    "TYPE RBF PRESET R KERNEL_TYPE I3 RIDGE OPTIM METRIC RMSECV",
    "TYPE KS METRIC RMSECV",
    "TYPE LOWESS METRIC RMSECV",
    "TYPE KRIGING METRIC RMSECV",
    "TYPE ENSEMBLE METRIC RMSECV",
    "TYPE DACE",
    "TYPE DACE CORRELATION MATERN52 RIDGE OPTIM",
)
"""What is compared if no definition is given: all are tuned to predict values, not to rank points."""


def compare(samples: Samples, definitions: Sequence[str], queries: Array, derivatives: bool) -> dict[str, Any]:
    """Fit each definition, rank them by leave-one-out error, and predict with the best."""
    parsed = {text: parse_definition(text) for text in definitions or USUAL}
    if derivatives and not definitions:
        parsed = {text: definition for text, definition in parsed.items() if definition.type == "DACE"}
    if derivatives and any(definition.type != "DACE" for definition in parsed.values()):
        raise InputError("only TYPE DACE has --derivatives")

    models, refusals = {}, {}
    with threadpool_limits(1, "blas"):
        for text, definition in parsed.items():
            try:
                models[text] = fit(definition, samples.x, samples.z)
            except NotReady as reason:
                refusals[text] = str(reason)
        if not models:
            raise InputError("\n".join(dict.fromkeys(refusals.values())))
        rows = sorted((_scores(text, model, samples) for text, model in models.items()), key=lambda row: row["error"])
        best = rows[0]["definition"]
        return {
            "inputs": samples.inputs,
            "outputs": samples.outputs,
            "points": len(samples.x),
            "best": best,
            "models": rows,
            "not_fitted": [{"definition": text, "reason": reason} for text, reason in refusals.items()],
            "diagnostics": _diagnostics(models[best], samples) if parsed[best].type == "DACE" else [],
            "predictions": _predictions(models[best], samples, queries, derivatives),
        }


def _scores(text: str, model: Model, samples: Samples) -> dict[str, Any]:
    relative = model.metric("RMSECV")
    size = np.maximum(np.abs(samples.z).max(axis=0), np.finfo(float).tiny)
    return {
        "definition": text,
        "fitted": model.definition,
        "details": model.details,
        "error": float(relative.mean()),
        "rmse": relative * (samples.z / size).std(axis=0, ddof=1) * size,
        "order_error": float(model.metric("OECV")[0]),
    }


def _diagnostics(model: Model, samples: Samples) -> list[dict[str, Any]]:
    return [
        {
            "output": name,
            "trusted": diagnosis.trusted,
            "explained": diagnosis.explained,
            "largest_residual": float(np.abs(diagnosis.residuals).max()),
            "transform": diagnosis.transform,
            "theta": theta,
            "power": power,
            "actual": actual,
            "predicted": predicted,
            "residuals": diagnosis.residuals,
        }
        for name, diagnosis, actual, predicted, theta, power in zip(
            samples.outputs,
            model.diagnose(),
            samples.z.T,
            model.leave_one_out().T,
            model.theta,
            model.power,
            strict=True,
        )
    ]


def _predictions(model: Model, samples: Samples, queries: Array, derivatives: bool) -> list[dict[str, Any]]:
    outside = ((queries < samples.x.min(axis=0)) | (queries > samples.x.max(axis=0))).any(axis=1)
    columns = {"x": queries, "mean": model.predict(queries), "sigma": model.sigma(queries), "outside": outside}
    if derivatives:
        columns |= {"jacobian": model.jacobian(queries), "hessian": model.hessian(queries)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
