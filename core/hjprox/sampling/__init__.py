"""HJ-Prox: samples of a term, and the model of it that they teach."""
