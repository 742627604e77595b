"""The command line."""

from qsclearn.cli.run import main

__all__ = ["main"]
