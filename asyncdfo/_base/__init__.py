"""What every layer uses: types, checks of values, spelling, text, digests and the POSIX calls."""
