"""Map a JAX function over lanes: with LLVM on a CPU, with XLA elsewhere."""
