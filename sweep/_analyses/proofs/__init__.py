"""`sweep.prove`: global stability, by a Lyapunov function.

`search` proposes a `certificate`, in floating point. `exact` decides whether it is a proof, and imports
nothing from `search`.
"""
