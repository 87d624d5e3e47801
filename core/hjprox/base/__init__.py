"""What every other part builds on: arrays, linear maps, and the base of the public classes."""
