"""The search for simulators with kinks, jumps, scatter or failures. docs/rough.md has the method."""
