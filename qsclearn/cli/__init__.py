"""The command line: its arguments, what each command calls, where it writes, and its exit status."""

from qsclearn.cli.run import main

__all__ = ["main"]
