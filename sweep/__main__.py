import sys

from ._cli import command

sys.exit(command())
