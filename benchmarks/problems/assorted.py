"""Seeded random problems that mix the whole catalogue, each stated for CVXPY as well."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import hjprox as hj
from benchmarks.problems.reference import optimum

LOSSES = ["least_squares", "logistic", "huber", "hinge", "quantile", "quadratic"]
PENALTIES = ["l1", "l2", "linf", "group_l2", "nuclear", "total_variation", "linear"]
SETS = ["box", "non_negative", "simplex", "l1_ball", "l2_ball", "half_spaces", "affine", "monotone"]


def in_cvxpy(term, u):
    """The term's `weight * phi(u)`, or its list of constraints, written with CVXPY's own atoms."""
    flat = cp.vec(u, order="C")
    match term.kind:
        case "least_squares":
            return term.weight * cp.sum_squares(u) / 2
        case "logistic":
            return term.weight * cp.sum(cp.logistic(-cp.multiply(term.labels, u)))
        case "hinge":
            return term.weight * cp.sum(cp.pos(1 - cp.multiply(term.labels, u)))
        case "huber":
            return term.weight * cp.sum(cp.huber(u, term.threshold)) / 2
        case "quantile":
            return term.weight * cp.sum(cp.maximum((1 - term.level) * u, -term.level * u))
        case "quadratic":
            return term.weight * cp.quad_form(flat, cp.psd_wrap(term.matrix)) / 2
        case "linear":
            return term.weight * cp.sum(cp.multiply(term.coefficients, u))
        case "l1":
            return cp.sum(cp.multiply(term.weight, cp.abs(u)))
        case "l2":
            return term.weight * cp.norm(flat)
        case "linf":
            return term.weight * cp.max(cp.abs(u))
        case "group_l2" if term.groups:
            return term.weight * sum(cp.norm(flat[group]) for group in term.groups)
        case "group_l2":
            return term.weight * cp.sum(cp.norm(u, axis=term.axis))
        case "nuclear":
            return term.weight * cp.normNuc(u)
        case "total_variation":
            return term.weight * _variation(u, term.isotropic)
        case "box":
            return [u >= term.lower, u <= term.upper]
        case "non_negative":
            return [u >= 0]
        case "half_spaces":
            return [u <= 0]
        case "affine":
            return [u == 0]
        case "simplex":
            return [u >= 0, cp.sum(u) == term.total]
        case "l1_ball":
            return [cp.norm1(flat) <= term.radius]
        case "l2_ball":
            return [cp.norm(flat) <= term.radius]
        case "monotone":
            return [cp.diff(u, axis=u.ndim - 1) * (1 if term.increasing else -1) >= 0]
    raise ValueError(term.kind)


def _variation(u, isotropic):
    if u.ndim == 1:
        return cp.norm1(cp.diff(u))
    down = cp.vstack([u[1:], u[-1:]]) - u
    across = cp.hstack([u[:, 1:], u[:, -1:]]) - u
    both = cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])
    return cp.sum(cp.norm(both, axis=0) if isotropic else cp.abs(both))


def least_value(shape, terms, x=None):
    """CVXPY's optimum for terms with no operator or a matrix. `x` is the variable to use."""
    x, objective, constraints = cp.Variable(shape) if x is None else x, 0, []
    for term in terms:
        u = x if term.operator is None else term.operator @ cp.vec(x, order="C")
        part = in_cvxpy(term, u if term.target is None else u - term.target)
        if isinstance(part, list):
            constraints += part
        else:
            objective = objective + part
    return optimum(objective, constraints)


def random_term(kind, shape, rng, **fields):
    """A term of this kind for an argument of this shape, with odd parameters."""
    size = int(np.prod(shape))
    root = rng.standard_normal((size, size))
    own = {
        "logistic": {"labels": rng.choice([-1.0, 1.0], shape)},
        "hinge": {"labels": rng.choice([-1.0, 1.0], shape)},
        "huber": {"threshold": rng.uniform(0.1, 2)},
        "quantile": {"level": rng.uniform(0.1, 0.9)},
        "quadratic": {"matrix": root @ root.T / size},
        "linear": {"coefficients": 0.1 * rng.standard_normal(shape)},
        "group_l2": {"groups": [rng.permutation(size)[: 1 + size // 3].tolist() for _ in range(3)]},
        "total_variation": {"isotropic": bool(rng.integers(2))},
        "box": {"lower": -rng.uniform(0, 1, shape), "upper": rng.uniform(0.1, 1, shape)},
        "simplex": {"total": rng.uniform(0.5, 3)},
        "l1_ball": {"radius": rng.uniform(0.5, 3)},
        "l2_ball": {"radius": rng.uniform(0.3, 2)},
        "monotone": {"increasing": bool(rng.integers(2))},
    }
    fields = {"kind": kind, **own.get(kind, {}), **fields}
    rows = fields["operator"].shape[1] if "operator" in fields else shape
    return hj.Problem(shape=rows, terms=[fields]).terms[0]


@dataclass
class Assorted:
    problem: hj.Problem
    terms: list
    """The same terms, all from the catalogue."""
    mode: str
    best: float
    """Infinite if the problem is infeasible or unbounded."""

    def objective(self, x):
        """By CVXPY's atoms, constraints aside."""
        return sum(float(part.value) for part in self._parts(x) if not isinstance(part, list))

    def violation(self, x):
        sets = [part for part in self._parts(x) if isinstance(part, list)]
        return max((np.max(c.violation()) for part in sets for c in part), default=0.0)

    def _parts(self, x):
        for term in self.terms:
            u = x if term.operator is None else term.operator @ x.ravel()
            yield in_cvxpy(term, cp.Constant(u if term.target is None else u - term.target))


def _opaque(term):
    def phi(u):
        return term.factor * term.values(u).sum(axis=1)

    return hj.BlackBox(phi, batched=True, operator=term.operator, target=term.target)


def _whole(term):
    return hj.BlackBox(
        lambda x: term.factor * term.values((term.operator @ x.ravel() - term.target)[None]).sum()
    )


def assorted(seed):
    """A loss behind an ill-scaled matrix, with up to two penalties and two sets.

    By turns every prox is exact, some are sampled, the loss is a black box, or a penalty is.
    """
    rng = np.random.default_rng(seed)
    shape = (
        (int(rng.integers(2, 25)),)
        if rng.random() < 0.75
        else tuple(rng.integers(2, 5, 2).tolist())
    )
    size, unit = int(np.prod(shape)), 10 ** rng.uniform(-3, 3)
    rows = int(size * rng.uniform(1.5, 4)) + 2
    mixing = (
        np.linalg.qr(rng.standard_normal((size, size)))[0] if rng.random() < 0.5 else np.eye(size)
    )
    A = rng.standard_normal((rows, size)) * 10 ** rng.uniform(-1, 1, size) @ mixing
    y = A @ rng.standard_normal(size) + rng.standard_normal(rows)
    terms = [random_term(rng.choice(LOSSES), (rows,), rng, operator=A, target=y, weight=unit)]
    for kind in rng.choice(PENALTIES, rng.integers(0, 3), replace=False):
        if kind != "nuclear" or len(shape) == 2:
            terms.append(random_term(kind, shape, rng, weight=unit * 10 ** rng.uniform(-1, 1.3)))
    for kind in rng.choice(SETS, rng.integers(0, 3), replace=False):
        if kind in ("half_spaces", "affine"):
            count = 1 + size // 4
            B, c = rng.standard_normal((count, size)), 0.3 * rng.standard_normal(count)
            terms.append(random_term(kind, (count,), rng, operator=B, target=c))
        else:
            terms.append(random_term(kind, shape, rng))

    mode, given = ["exact", "hj", "loss", "penalty"][seed % 4], list(terms)
    if mode == "hj":
        sampled = rng.random(len(terms)) < 0.5
        sampled[rng.integers(len(terms))] = True
        given = [
            t.model_copy(update={"prox": "hj"}) if s else t
            for t, s in zip(terms, sampled, strict=True)
        ]
    elif (
        mode == "penalty"
        and len(terms) > 1
        and terms[1].kind in PENALTIES
        and not terms[1].lifted(shape)
    ):
        given[1] = _opaque(terms[1])
    elif mode != "exact":
        mode, given[0] = "loss", _whole(terms[0])
    return Assorted(hj.Problem(shape=shape, terms=given), terms, mode, least_value(shape, terms))
