"""What one iteration of the driver does: with exact proxes, with models, or as published."""
