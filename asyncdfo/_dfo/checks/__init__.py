"""A smooth block's tests of what it takes for granted: no more noise than is known, and no kink."""
