"""The parts of `asyncdfo check`: a few calls of each block, and what they tell."""
