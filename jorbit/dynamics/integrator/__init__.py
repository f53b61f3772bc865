"""The one numerical integrator. It knows no particular force: `system.System` supplies those.

From the outside in: `host` deals a batch to the cores, `batch` sorts it into blocks and gives it
derivatives, `block` carries orbits that share their steps, `step` solves one step, and
`collocation` holds that step's formulas. `variations` integrates the Jacobian beside the orbits.
"""
