"""The choice of algorithm and the sizes of its pieces, each with the measurement behind it.

`plan.make_plan` chooses the method and the padding on the host. `sizes.Sizes` cuts a solver's work
once the platform and any batch are known. `routes` chooses how a posterior answers a question.
Times are for float64 on two cores; docs/speed.md has the commands.
"""
