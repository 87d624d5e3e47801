"""How many evaluations a batch takes. The plan reports these sizes, and batches keep to them."""

PAPER_SAMPLES = 1000
"""The size of a batch in the paper's experiments."""
FEWEST_FRESH = 2
"""A noisy result's mean needs this many fresh values to have a standard error."""
LINE_POINTS = 5
"""Points on the line along which noise is measured: three fix a parabola, and two are left."""
REPEATS = 2
"""Values at the centre of a noisy batch: the fewest that show the noise's size."""
FIRST_REPEATS = 6
"""The same in the first batch, where they fix that size to within about a third."""
SPREAD_POINTS = 5
"""A point and two mirrored pairs, which show how much a term changes over one `scale`."""
# A tracked batch needs two pairs to show a curvature. With eight it shows one to about a half.
_FEWEST_GIVEN, _FEWEST_CHOSEN = REPEATS + 4, REPEATS + 16
# Below this many samples for each unknown, a tracked model learns so slowly that it saves none.
_TRACKED_EACH = 4
# A tracked batch is held whole, several times over. This many numbers take 32 MB.
_TRACKED_NUMBERS = 2**22


def stencil_count(fixed: int, each: int, samples: int | None) -> int:
    """How many stencils of `each` points fit in a batch that also holds `fixed` points."""
    return max(1, ((samples or 0) - fixed) // each)


def usual_size(size: int, gradient: bool, noisy: bool, samples: int | None) -> int:
    """Evaluations in an ordinary batch for blocks of this size."""
    if gradient and not noisy:
        return 1
    fixed, each = (REPEATS, 2 * size + 1) if noisy else (1, size + 1)
    return fixed + each * stencil_count(fixed, each, samples)


def tracked_size(blocks: int, size: int, given: int | None, wanted: int = 0) -> int:
    """Evaluations in one tracked HJ-Prox call: `given`, or as near to `wanted` as is of use."""
    if given:
        return max(given, _FEWEST_GIVEN)
    most = min(PAPER_SAMPLES, _TRACKED_NUMBERS // (blocks * size))
    return max(_FEWEST_CHOSEN, min(max(wanted, _TRACKED_EACH * size), most))


def first_size(size: int, box: bool, gradient: bool, noisy: bool) -> int:
    """Evaluations in the first batch, for blocks of this size."""
    if noisy:
        return FIRST_REPEATS + 2 * size + 1
    return 1 if gradient else size + 2 + box * (1 + LINE_POINTS)
