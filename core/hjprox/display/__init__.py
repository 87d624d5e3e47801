"""How runs and results look to a person: progress, text and plots."""
