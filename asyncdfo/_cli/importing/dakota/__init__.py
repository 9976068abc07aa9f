"""Dakota inputs."""
