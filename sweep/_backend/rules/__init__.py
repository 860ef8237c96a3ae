"""What each of JAX's primitives does to the elements of its operands. Both back ends use these."""

from . import elementwise, indexing, reductions, shapes

RULES = elementwise.RULES | shapes.RULES | indexing.RULES | reductions.RULES
