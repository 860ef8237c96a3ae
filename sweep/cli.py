"""The command's entry point. Installed scripts import it by this name."""

from ._cli import command as command
from ._cli import main as main
