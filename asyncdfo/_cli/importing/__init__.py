"""`asyncdfo import`: a study for PEST, Dakota or NOMAD as a problem file."""
