"""Tables as people and simulators save them: columns found by name, and series matched on an axis."""
