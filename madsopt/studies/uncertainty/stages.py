"""Each stage is an ordinary problem, in which the variables of the other stages are held."""

from dataclasses import replace

import numpy as np

from madsopt.mads.space import Space, first_frame
from madsopt.problem.arrays import Array, Mask
from madsopt.problem.problem import Problem
from madsopt.problem.variables import Variables
from madsopt.settings.sections.uncertainty import UncertaintySettings
from madsopt.settings.settings import Settings

FINEST_FRAME = 1e-3
"""The default MIN_FRAME_SIZE, as a share of the first frame. Further digits would be those of the sample's error."""


def holding(variables: Variables, held: Mask, x: Array) -> Variables:
    lower, upper = np.where(held, x, variables.lower), np.where(held, x, variables.upper)
    step = np.where(held, 0.0, variables.granularity)
    return Variables(lower, upper, step, variables.categorical & ~held, variables.periodic & ~held, variables.names)


def first_stage(settings: Settings, mean: Array) -> Settings:
    """The problem in the design variables. The uncertain ones stand at their mean, and the recourse at its start."""
    problem, options, frame = settings.problem, settings.mads, first_frame(settings)
    held = ~settings.uncertainty.design_variables(problem.variables)
    nominal = Space(problem.variables, frame, problem.starts).home.copy()
    nominal[settings.uncertainty.uncertain] = mean
    if options.min_frame_size is None and options.min_mesh_size is None:
        options = replace(options, min_frame_size=FINEST_FRAME * frame)
    variables, starts = holding(problem.variables, held, nominal), np.where(held, nominal, problem.starts)
    return replace(
        settings, problem=Problem(variables, problem.outputs, starts), mads=options, uncertainty=UncertaintySettings()
    )
