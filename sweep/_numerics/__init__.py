"""Linear algebra, diffrax solvers and step control, for one lane. Nothing here knows of epidemics."""
