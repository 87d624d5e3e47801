"""How runs and results look to a person: progress, text and plots."""

from hjprox.display import plots, text

__all__ = ["plots", "text"]
