"""How a result is shown: in a terminal, in a notebook, as CSV files, as plots and as one HTML page."""
