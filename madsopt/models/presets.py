"""The members of each ensemble."""

from dataclasses import replace
from functools import cache

from madsopt.settings.definition import Definition, parse_definition

_SHAPES = (0.1, 0.2, 0.5, 1, 2, 5, 10)


def _tailored(polynomial: str, distance: str) -> list[str]:
    return [f"{polynomial} DEGREE {degree}" for degree in (2, 3)] + [
        f"{model} KERNEL {kernel} SHAPE {shape} DISTANCE {distance}"
        for model in ("KS", "RBF")
        for kernel in ("D1", "D2")
        for shape in _SHAPES
    ]


_PRESETS = {
    "DEFAULT": [
        *(f"PRS DEGREE {d} RIDGE {r}" for d, r in ((1, 0), (1, 0.001), (2, 0), (2, 0.001), (3, 0), (6, 0.001))),
        *(f"KS SHAPE {shape}" for shape in (0.1, 0.3, 1, 3, 10)),
        *(f"RBF KERNEL D1 SHAPE {shape}" for shape in (0.3, 1, 3, 10)),
        "RBF KERNEL I1",
        "RBF KERNEL I2",
        "CN",
    ],
    "KS": [f"KS SHAPE {shape}" for shape in _SHAPES],
    "PRS": [f"PRS DEGREE {degree}" for degree in range(1, 7)],
    "IS0": _tailored("PRS_EDGE", "NORM2_IS0"),
    "CAT": _tailored("PRS_CAT", "NORM2_CAT"),
    "SUPER1": ["KS KERNEL OPTIM", "RBF KERNEL OPTIM", "PRS DEGREE OPTIM RIDGE OPTIM", "LOWESS DEGREE OPTIM"],
    "SMALL": ["PRS", "KS", "RBF"],
}


@cache
def members_of(ensemble: Definition) -> tuple[Definition, ...]:
    """Members take the ensemble's budget, and its distance and metric unless the preset has its own."""

    def member(text: str) -> Definition:
        own = replace(parse_definition(f"TYPE {text}"), budget=ensemble.budget)
        if ensemble.preset in ("DEFAULT", "SUPER1"):
            own = replace(own, metric=ensemble.metric)
        if ensemble.preset not in ("IS0", "CAT") and own.type != "PRS":
            own = replace(own, distance_type=ensemble.distance_type, tuned=own.tuned | ensemble.tuned)
        return own

    return tuple(member(text) for text in _PRESETS[ensemble.preset])
