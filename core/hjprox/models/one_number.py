"""The model of terms that return one number."""

from hjprox.models.bundle.model import BundleModel


class OneNumberModel(BundleModel):
    """What `solving/choice.py` picks for black boxes and sampled catalogue terms."""
