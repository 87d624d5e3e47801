"""The driver, each method's loop, stopping and checkpoints."""
