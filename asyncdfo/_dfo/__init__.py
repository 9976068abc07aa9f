"""One block's search: samples, models, steps, geometry and radii. Synchronous, with no I/O."""
