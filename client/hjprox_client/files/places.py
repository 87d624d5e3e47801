"""What a value in a job file may be, going by the field that it stands in."""

from hjprox_client.files.errors import FieldPath

FILES = ("templates", "files")
# The keys below these are the user's own, so a parameter may well be called `file` or `name`.
_NAMING = ("parameters", "outputs", "resources", "learned", *FILES)
TEXT = (
    *("name", "kind", "output", "command", "templates", "files", "read", "label", "key"),
    *("after", "file", "variable", "since", "encoding", "delimiter"),
)
NAME_OR_NUMBER = ("column", "columns", "sheet", "along")
FUNCTION = ("function", "gradient", "jacobian")
MATRIX = ("operator", "matrix")
ARRAY = (
    *(*MATRIX, "x0", "scale", "x", "target", "sigma", "weight", "lower", "upper", "at"),
    *("labels", "coefficients", "kernel", "mask"),
)


def field_at(path: FieldPath) -> str:
    """The field that `path` ends in. All that is below `params` is of that field."""
    field, is_name = "", False
    for step in path:
        if isinstance(step, str) and not is_name and field != "params":
            field, is_name = step, step in _NAMING
        else:
            is_name = False
    return field


def holds_names(path: FieldPath) -> bool:
    """Whether the keys of a mapping at `path` are the user's own, and not fields."""
    if not path or path[-1] not in (*_NAMING, "params"):
        return False
    return field_at(path) == path[-1] != field_at(path[:-1])
