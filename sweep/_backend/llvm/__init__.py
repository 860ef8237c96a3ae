"""The CPU's back end: a compiler from a lane's jaxpr to machine code that runs a vector of lanes at once.

In the order of the work:

| file | job |
|---|---|
| `drivers` | the loop over jobs, around the traced functions |
| `arrays`, `control`, `matrices`, `rows` | large arrays, loops and branches, elimination, tables |
| `lowering`, `elementary` | scalar operations that a processor lacks, from those that it has |
| `function`, `instructions`, `memory`, `module` | LLVM's text |
| `machine`, `program` | machine code, and calling it |
"""
