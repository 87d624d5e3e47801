"""The linear operators that a term may apply to the unknowns.

To add one, write a subclass of `Operator` and list it in `_KINDS`.
"""

import math
from abc import abstractmethod
from typing import Annotated, Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from hjprox.base.arrays import (
    FiniteArray,
    Shape,
    ShapeError,
    array_schema,
    finite_array,
    offer_upload,
    resolve_upload,
    serialise_array,
)
from hjprox.base.labels import Labelled
from hjprox.base.linear import Circulant, LinearMap, Matrix, MatrixMap, chain, selection
from hjprox.base.schema import Model, by_kind, field_error, validate_kind

# Past this order the binomial weights leave no correct digit in double precision.
_HIGHEST_ORDER = 50


class Operator(Model):
    @abstractmethod
    def output_shape(self, shape: Shape) -> Shape:
        """The shape of the output, found with no allocation. Raises `ShapeError` on a misfit."""

    @abstractmethod
    def bind(self, shape: Shape) -> LinearMap:
        """The map on flattened inputs of this shape."""


def _along(axis: int, stencil: Matrix, shape: Shape) -> Matrix:
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    return sp.kron(sp.kron(sp.eye_array(before), stencil, "csr"), sp.eye_array(after), "csr")


class Difference(Operator):
    """Forward differences along one axis, as `numpy.diff` takes them."""

    kind: Literal["difference"] = "difference"
    order: Annotated[int, Field(gt=0, le=_HIGHEST_ORDER)] = 1
    axis: int = -1

    def output_shape(self, shape: Shape) -> Shape:
        if not -len(shape) <= self.axis < len(shape):
            raise ShapeError("operator", f"has axis {self.axis}, which shape {shape} lacks")
        sides = list(shape)
        sides[self.axis] -= self.order
        if sides[self.axis] < 1:
            raise ShapeError("operator", f"has order {self.order}, too high for shape {shape}")
        return tuple(sides)

    def bind(self, shape: Shape) -> LinearMap:
        side, offsets = shape[self.axis], range(self.order + 1)
        taps = [(-1.0) ** (self.order - k) * math.comb(self.order, k) for k in offsets]
        stencil = sp.diags_array(taps, offsets=offsets, shape=(side - self.order, side))
        return MatrixMap(_along(self.axis % len(shape), stencil, shape))


class ImageGradient(Operator):
    """Forward differences along every axis, zero at the far edge, stacked on a new first axis."""

    kind: Literal["image_gradient"] = "image_gradient"

    def output_shape(self, shape: Shape) -> Shape:
        return (len(shape), *shape)

    def bind(self, shape: Shape) -> LinearMap:
        parts = []
        for axis, side in enumerate(shape):
            inside = sp.diags_array((np.arange(side) < side - 1).astype(float))
            stencil = inside @ (sp.eye_array(side, k=1) - sp.eye_array(side))
            parts.append(_along(axis, stencil, shape))
        return MatrixMap(sp.vstack(parts, format="csr"))


class Convolution(Operator):
    """Convolution by FFT. The output has the input's shape, as in `scipy.ndimage.convolve`."""

    kind: Literal["convolution"] = "convolution"
    kernel: FiniteArray
    """As many axes as the input. Its centre is at `side // 2`."""
    boundary: Literal["periodic", "zero"] = "periodic"

    def output_shape(self, shape: Shape) -> Shape:
        if self.kernel.ndim != len(shape):
            complaint = f"has a kernel of shape {self.kernel.shape}, which doesn't fit {shape}"
            raise ShapeError("operator", complaint)
        return shape

    def bind(self, shape: Shape) -> LinearMap:
        if self.boundary == "periodic":
            return Circulant(self.kernel, shape)
        padded = tuple(side + k // 2 for side, k in zip(shape, self.kernel.shape, strict=True))
        inside = np.arange(math.prod(padded)).reshape(padded)[tuple(map(slice, shape))]
        crop = selection(inside, math.prod(padded))
        pad = MatrixMap(crop.matrix.T.tocsr())
        return chain(crop, chain(Circulant(self.kernel, padded), pad))


class Mask(Operator, Labelled):
    """Picks the entries where `mask` is true, as `x[mask]` does."""

    kind: Literal["mask"] = "mask"
    mask: FiniteArray

    @model_validator(mode="after")
    def _check_mask(self) -> Self:
        if not (np.isin(self.mask, (0, 1)).all() and self.mask.any()):
            raise field_error(("mask",), "a mask holds only true and false, and at least one true")
        return self

    def output_shape(self, shape: Shape) -> Shape:
        if self.mask.shape != shape:
            raise ShapeError("operator", f"has a mask of shape {self.mask.shape}, not {shape}")
        return (int(self.mask.sum()),)

    def bind(self, shape: Shape) -> LinearMap:
        return selection(np.flatnonzero(self.mask), self.mask.size)


class _Sparse(Model):
    """The JSON form of a sparse matrix. Entries at the same place add up."""

    kind: Literal["sparse"] = "sparse"
    shape: tuple[Annotated[int, Field(gt=0, lt=2**31)], Annotated[int, Field(gt=0, lt=2**31)]]
    rows: list[Annotated[int, Field(ge=0)]]
    columns: list[Annotated[int, Field(ge=0)]]
    values: list[float]

    @model_validator(mode="after")
    def _check_entries(self) -> Self:
        for name, side in zip(("rows", "columns"), self.shape, strict=True):
            indices = getattr(self, name)
            if len(indices) != len(self.values):
                raise field_error((name,), f"{len(indices)} {name} for {len(self.values)} values")
            if max(indices, default=0) >= side:
                raise field_error((name,), f"index {max(indices)} is outside shape {self.shape}")
        return self


_KINDS: dict[str, type[Model]] = by_kind([Convolution, Difference, ImageGradient, Mask, _Sparse])


def _validate_operator(value: Any, info: ValidationInfo) -> Any:
    value = resolve_upload(value, info)
    if isinstance(value, dict):
        value = validate_kind(value, _KINDS, info)
    if isinstance(value, Operator):
        return value
    if isinstance(value, _Sparse):
        value = sp.coo_array((value.values, (value.rows, value.columns)), value.shape, float)
    if sp.issparse(value):
        if value.dtype.kind not in "biuf":
            raise ValueError("expected a sparse matrix of real numbers")
        # Coordinates take no room for empty rows, however large a shape the sender claims.
        matrix = sp.coo_array(value, dtype=float, copy=True)
        if not np.isfinite(matrix.data).all():
            raise ValueError("the sparse matrix holds a NaN or an infinity")
    else:
        matrix = finite_array(value)
    if matrix.ndim != 2:
        raise ValueError(f"a matrix has two axes, and this has shape {matrix.shape}")
    return matrix


def _serialise_operator(value: Any, info: SerializationInfo) -> Any:
    if isinstance(value, Operator):
        return value.model_dump(mode=info.mode, context=info.context)
    if not (sp.issparse(value) and info.mode_is_json()):
        return serialise_array(value, info)
    return offer_upload(value, info) or {
        "kind": "sparse",
        "shape": list(value.shape),
        "rows": value.row.tolist(),
        "columns": value.col.tolist(),
        "values": value.data.tolist(),
    }


_DenseJson = Annotated[Any, WithJsonSchema(array_schema("number"))]
AnyOperator = Annotated[
    Any,
    PlainValidator(
        _validate_operator,
        json_schema_input_type=_DenseJson
        | _Sparse
        | Convolution
        | Difference
        | ImageGradient
        | Mask,
    ),
    PlainSerializer(_serialise_operator),
]
"""A 2-D array, a SciPy sparse matrix or an `Operator`."""


def output_shape(operator: Any, shape: Shape) -> Shape:
    """A matrix acts along the first axis, as `@` does, or else on the flattened input."""
    if isinstance(operator, Operator):
        return operator.output_shape(shape)
    rows, columns = operator.shape
    if columns == shape[0]:
        return (rows, *shape[1:])
    if columns == math.prod(shape):
        return (rows,)
    raise ShapeError("operator", f"has shape {operator.shape}, which doesn't fit shape {shape}")


def bind(operator: Any, shape: Shape) -> LinearMap:
    if isinstance(operator, Operator):
        return operator.bind(shape)
    entries = sp.csr_array(operator) if sp.issparse(operator) else operator
    return MatrixMap(entries, width=math.prod(shape) // operator.shape[1])
