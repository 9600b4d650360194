"""Keywords: NOMAD's other algorithms. Each runs its counterpart, which is MADS with a choice of searches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from madsopt.settings.declare import Findings, Mistake, Notice, Section, keyword
from madsopt.settings.kinds import boolean

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

_ONLY = {
    "CS_OPTIMIZATION": set[str](),
    "NM_OPTIMIZATION": {"NM_SEARCH"},
    "QUAD_MODEL_OPTIMIZATION": {"QUAD_MODEL_SEARCH"},
    "QP_OPTIMIZATION": {"QUAD_MODEL_SEARCH"},
    "SGTELIB_MODEL_EVAL": {"SGTELIB_MODEL_SEARCH"},
    "VNS_MADS_OPTIMIZATION": {"QUAD_MODEL_SEARCH", "VNS_MADS_SEARCH"},
    "RANDOM_ALGO_OPTIMIZATION": {"LH_SEARCH"},
}
"""The algorithms that have only these searches, beside any that the user switches on."""


def _runs(counterpart: str) -> bool:
    return keyword(boolean(), False, f"Runs {counterpart}.")


@dataclass(frozen=True, eq=False)
class AlgorithmSettings(Section):
    """NOMAD's other algorithms."""

    cs_optimization: bool = _runs("coordinate search: the poll alone, along the axes")
    nm_optimization: bool = _runs("the Nelder-Mead search, and the poll when it fails")
    quad_model_optimization: bool = _runs("the quadratic search, and the poll when it fails")
    qp_optimization: bool = _runs("the quadratic search, whose steps are quadratic programmes, and the poll")
    sgtelib_model_eval: bool = _runs("the surrogate search, and the poll when it fails")
    vns_mads_optimization: bool = _runs("the quadratic search with restarts in other basins, and the poll")
    random_algo_optimization: bool = _runs("a random search by Latin hypercubes, and the poll when it fails")
    psd_mads_optimization: bool = _runs("the default method, which has its own way with many variables and workers")
    coop_mads_optimization: bool = _runs("the default method, whose searches already cooperate through one history")
    ads_optimization: bool = _runs("the default method, whose searches use a mesh too fine to hold them back")
    madspip_optimization: bool = _runs("the default method, whose searches meet equalities by an exact penalty")
    catmads_optimization: bool = _runs("the default method, which models and polls categories as unordered")
    catads_optimization: bool = _runs("the default method, which models and polls categories as unordered")

    @property
    def chosen(self) -> list[str]:
        return [entry.name for entry in self.keywords() if getattr(self, entry.name.lower())]

    def check(self, settings: Settings) -> Findings:
        for name in self.chosen[1:]:
            yield Mistake(name, f"{self.chosen[0]} is on too; choose one algorithm")
        for entry in self.keywords():
            if entry.name in self.chosen[:1]:
                yield Notice(entry.name, f"this runs {entry.help.removeprefix('Runs ').removesuffix('.')}")


def searches_on(settings: Settings) -> set[str]:
    """The keywords of the searches that this run has."""
    options = settings.searches
    usual = {"SPECULATIVE_SEARCH", "QUAD_MODEL_SEARCH"}
    if not (options.quad_model_search is False and options.nm_search is False):  # That asks NOMAD for the bare poll.
        usual |= {"BUNDLE_SEARCH", "GLOBAL_SEARCH", "VNS_MADS_SEARCH"}
    on = next((_ONLY[name] for name in settings.algorithm.chosen if name in _ONLY), usual)
    said = {entry.name: getattr(options, entry.name.lower()) for entry in options.keywords()}
    said |= {"LH_SEARCH": options.lh_search[1] > 0 or None}
    said |= {"SGTELIB_MODEL_SEARCH": settings.surrogate.sgtelib_model_search or None}
    return {name for name, value in said.items() if value is True or (value is None and name in on)}
