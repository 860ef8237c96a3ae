"""Map a JAX function over lanes: with LLVM on a CPU, with XLA elsewhere.

A *lane* is one job in flight: an element of a vector register on a CPU, a thread on a GPU. The engine writes
what one lane does and wraps it in a `Kernel`. That is traced to a jaxpr, whose arrays `evaluator` and `rules`
break into the scalars of `scalars`. `llvm` turns those into machine code, and `xla` back into JAX over many
lanes. docs/compiler.md has the whole path.
"""
