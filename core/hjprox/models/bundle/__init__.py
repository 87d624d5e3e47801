"""The model of a term that returns one number: a bundle of cuts, plus a curvature."""
