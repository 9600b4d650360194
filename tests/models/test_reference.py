"""Every model against the values of sgtelib, corrected where it is defective."""

import json
from pathlib import Path

import numpy as np
import pytest

from madsopt.api.fit import fit_model
from madsopt.models.data import NotReady

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
READY = [case for case in REFERENCE["cases"] if "tolerance" in case]
NOT_READY = [case for case in REFERENCE["cases"] if "tolerance" not in case]


def fitted(case):
    data = REFERENCE["datasets"][case["dataset"]]
    return fit_model(case["definition"], data["X"], data["Z"]), data["queries"]


def measured(model, queries, name):
    """The value, and the group whose tolerance applies."""
    match name:
        case "predict" | "sigma":
            return getattr(model, name)(queries), "fit"
        case "ei":
            return model.forecast(queries).improvement, "prob"
        case "cdf":
            return model.forecast(queries).chance, "prob"
        case "loo":
            return model.leave_one_out()[:10], "loo"
        case "centres" | "weights":
            return getattr(model._surrogate, name), "fit"
    return model.metric(name), "order" if "OE" in name else "loo" if name.endswith("CV") else "fit"


@pytest.mark.parametrize("case", READY, ids=lambda case: f"{case['dataset']}: {case['definition']}")
def test_values(case):
    model, queries = fitted(case)
    for name, values in (case["sgtelib"] | case["corrected"]).items():
        got, group = measured(model, queries, name)
        tolerance = case["tolerance"].get(group, 1e-9)
        assert got == pytest.approx(np.array(values), rel=tolerance, abs=tolerance), name


@pytest.mark.parametrize("case", NOT_READY, ids=lambda case: case["definition"])
def test_a_model_that_cannot_be_fitted_says_why(case):
    with pytest.raises(NotReady, match=r"lower DEGREE|distinct points"):
        fitted(case)
