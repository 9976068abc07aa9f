"""Problems that others wrote: a part of CUTEst, the standard collection of nonlinear optimization."""
