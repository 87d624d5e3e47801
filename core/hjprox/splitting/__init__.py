"""The splitting algorithms, one to a module, and the loop that repeats their step."""
