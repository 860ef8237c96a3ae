"""The GPU's back end, which also takes whatever LLVM's lacks: JAX code over many lanes, compiled by XLA."""
