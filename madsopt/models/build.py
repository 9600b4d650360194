"""From a definition to a fitted, tuned surrogate."""

from collections.abc import Callable
from contextlib import suppress

from madsopt.models.dace import Dace
from madsopt.models.data import Data, NotReady
from madsopt.models.kriging import Kriging
from madsopt.models.lowess import Lowess
from madsopt.models.polynomial import CategoryPolynomial, EdgePolynomial, Polynomial
from madsopt.models.presets import members_of
from madsopt.models.radial import radial
from madsopt.models.smoothing import ClosestNeighbour, KernelSmoothing
from madsopt.models.surrogate import Surrogate
from madsopt.models.tuning import tune
from madsopt.models.weights import weigh
from madsopt.settings.definition import Definition

_SINGLE: dict[str, Callable[[Data, Definition], Surrogate]] = {
    "PRS": Polynomial,
    "PRS_EDGE": EdgePolynomial,
    "PRS_CAT": CategoryPolynomial,
    "RBF": radial,
    "KS": KernelSmoothing,
    "KRIGING": Kriging,
    "LOWESS": Lowess,
    "CN": ClosestNeighbour,
}


def build(data: Data, definition: Definition, start: Surrogate | None = None) -> Surrogate:
    """``start`` is an earlier fit of the same definition, from which DACE begins its search."""
    if definition.type == "DACE":
        return Dace(data, definition, start.scales if isinstance(start, Dace) else ())
    if definition.type in _SINGLE:
        return tune(_SINGLE[definition.type], data, definition)
    wanted, members = members_of(definition), {}
    for k, member in enumerate(wanted):
        with suppress(NotReady):
            members[k] = build(data, member)
    if len(members) < 2:
        raise NotReady(f"an ensemble needs 2 members, and only {len(members)} can be fitted to these points")
    return weigh(data, definition, members, len(wanted))
