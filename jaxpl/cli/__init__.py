"""The command line. The work, and JAX with it, is imported only when there is some to do."""

from jaxpl.cli._main import main

__all__ = ["main"]
