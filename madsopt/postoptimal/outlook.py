"""Whether more evaluations are likely to help, judged by what the latest ones have gained."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from madsopt.postoptimal.sample import Sample
from madsopt.problem.outputs import Outputs
from madsopt.problem.proposer import Answer
from madsopt.subsolvers.acquisition import new_hypervolume

RECENT = 0.25
"""The share of the run that counts as its latest part."""
FEW = 5
"""In multiples of n + 1, a run that has hardly begun."""
WORTHWHILE = 1e-3
"""As a share of the objective, or of all that the run has gained if that is less."""
NEGLIGIBLE = 1e-9
"""As a share of all that the run has gained. An objective that tends to 0 would otherwise gain for ever."""


def _hypervolume(outputs: Outputs, answer: Answer, final: Answer) -> float:
    """Below the final answer's reference. Its own figure also grows whenever the reference moves outwards."""
    if final.reference is None or not answer.front:  # A journal keeps only the figure.
        return answer.figures.get("hypervolume", 0.0)
    volume = new_hypervolume(len(final.reference))
    for point in answer.front:
        volume.add(outputs.objectives(point.values))
    return volume.volume(final.reference)


def outlook(
    sample: Sample, answers: Sequence[Answer | None], has_other_basins: bool, rough: Mapping[str, float]
) -> str:
    """One sentence. ``answers`` has the run's answer after each evaluation, and the last is not None.

    ``rough`` has the scatter of the outputs that are rough near it. A gain within the scatter is none.
    """
    outputs, n = sample.problem.outputs, int(sample.problem.variables.free.sum())
    window = min(max(int(RECENT * len(answers)), n + 1), len(answers) - 1)
    now, before, lately = answers[-1], answers[-1 - window], f"the last {window} points"
    assert now
    if sample.is_exhaustive and not sample.is_noisy:
        return "More budget cannot help, since every possible point has been evaluated."
    if len(answers) < FEW * (n + 1):
        return f"More budget is likely to help, since the run is short for {n} variable{'s' * (n != 1)}."
    if not now.feasible:
        if before is None or not now.h >= (1 - WORTHWHILE) * before.h:
            return f"More budget may help, since {lately} still reduced the violation of the constraints."
        return f"More budget is unlikely to help, since {lately} came no nearer to meeting all the constraints."
    if before is None or not before.feasible:
        return "More budget is likely to help, since the first feasible point was found only lately."
    if "standard_error" in now.figures:
        return "More budget would narrow the error bar of this noisy answer, and may improve it."

    is_front = "hypervolume" in now.figures
    name = "the hypervolume" if is_front else outputs.objective_in_words
    first = next(answer for answer in answers if answer and answer.feasible)
    compared = (now, answers[-1 - window // 2] or now, before, first)
    merit, halfway, earlier, start = (
        -_hypervolume(outputs, each, now) if is_front else outputs.signs[0] * each.f for each in compared
    )
    gain, total = earlier - merit, start - merit
    least = max(WORTHWHILE * min(abs(merit), total), NEGLIGIBLE * total, rough.get(name, 0.0))
    if gain > least:
        amount = f"{100 * gain / abs(earlier):.2g}%" if is_front and earlier else f"{gain:.2g}"
        improved = f"improved {name}" if is_front and now.reference is None else f"improved {name} by {amount}"
        if halfway - merit > least:
            return f"More budget is likely to help, since {lately} {improved}."
        return f"More budget may help: {lately} {improved}, but the later half of them hardly did."
    if rough:
        name = next(iter(rough))
        return f"More budget may not help, since the search can stall where {name} is rough; try another start too."
    if has_other_basins:
        return "More budget will hardly improve this basin, but there are several, and it may find a better one."
    return f"More budget is unlikely to help, since {lately} hardly improved {name}."
