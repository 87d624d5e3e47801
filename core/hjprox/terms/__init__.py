"""The catalogue. A new term is one class in one of these modules, listed in `AnyTerm`."""

from typing import Annotated, Any, get_args

from pydantic import Field, ValidationInfo, WrapValidator

from hjprox.base.schema import by_kind, validate_kind
from hjprox.terms import losses, penalties, sets
from hjprox.terms.base import Term
from hjprox.terms.black_box import BlackBox

_Catalogue = (
    BlackBox
    | losses.LeastSquares
    | losses.Logistic
    | losses.Huber
    | losses.Hinge
    | losses.Quantile
    | losses.Quadratic
    | losses.Linear
    | penalties.L1
    | penalties.L2
    | penalties.LInf
    | penalties.GroupL2
    | penalties.Nuclear
    | penalties.TotalVariation
    | sets.Box
    | sets.NonNegative
    | sets.Simplex
    | sets.L1Ball
    | sets.L2Ball
    | sets.HalfSpaces
    | sets.Affine
    | sets.Monotone
)
KINDS: dict[str, type[Term]] = by_kind(get_args(_Catalogue))


def _validate_term(data: Any, _handler: Any, info: ValidationInfo) -> Term:
    return validate_kind(data, KINDS, info)


AnyTerm = Annotated[_Catalogue, Field(discriminator="kind"), WrapValidator(_validate_term)]
