"""The command line. JAX is imported only once the arguments and a .nl file have been read."""

from jaxminlp._cli.program import main as main
