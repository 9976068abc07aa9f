"""The joint step's subproblem: all blocks' models as one, minimized within their radii."""
