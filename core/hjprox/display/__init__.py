"""How runs and results look to a person: progress, text, HTML and plots."""

from hjprox.display import plots, report, text

__all__ = ["plots", "report", "text"]
