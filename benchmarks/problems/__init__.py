"""A case is named ``kind:problem``, such as ``l1:KOWOSBNE``, ``bbob:15,5,1``, ``sim:yagi,4,1.0`` or ``front:zdt1``.

A fit puts the name of a formula before a case that has residuals: ``squares:l1:THURBER``. Other prefixes
restate a case as people do: ``skip-1e20:2:constrained:HS100`` or ``wide:smooth:BEALE``.
"""

from benchmarks.case import Case
from benchmarks.problems import careless, designs, fronts, functions, public


def load(name: str, seed: int = 0) -> Case:
    """The seed draws the start and the noise of the cases that have no fixed ones."""
    kind, problem = name.split(":", 1)
    if kind in public.FORMULAS:
        return public.fit(kind, load(problem))
    if kind in ("bbob", "bbob-mixint"):
        return public.coco(kind, *map(int, problem.split(",")))
    if kind in ("hidden", "yesno", "stepped"):
        return public.rough_simulator(kind, public.cutest("constrained", problem))
    if kind == "scatter":
        share, name = problem.split(":", 1)
        return public.scattered(float(share), load(name))
    if kind in careless.SKIPS:
        gates, name = problem.split(":", 1)
        return careless.skipping(load(name), int(gates), careless.SKIPS[kind])
    if kind in careless.STATEMENTS:
        return careless.STATEMENTS[kind](load(problem))
    if kind == "spice":
        return designs.circuit(problem)
    if kind == "sim":
        function, *arguments = problem.split(",")
        return getattr(designs, function)(*arguments)
    if kind == "front":
        return fronts.load(problem, seed)
    if kind in functions.COLLECTIONS:
        return functions.COLLECTIONS[kind](seed)[problem]
    return public.cutest(kind, problem)
