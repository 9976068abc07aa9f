"""Running a simulator: its folder, its process and its children."""
