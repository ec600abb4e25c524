"""The Kalman filter and its backward pass on dense arrays. It knows no kernel.

Read `steps` first, then `passes`, which runs the steps over a `Series` with one of the `drivers`.
Each other module answers one kind of question from those two passes. Outside the steps, the code
takes its array functions from `xp`: NumPy for concrete data, which then compile none of it, and
otherwise `jax.numpy`.
"""
