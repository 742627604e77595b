"""The models of a channel, their registry and files, and the laws of their inputs."""
