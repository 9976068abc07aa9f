"""One study for each of Dakota, NOMAD and PEST, run in its own tool and after `asyncdfo import`."""
