"""Virtual impactors, and their probabilities.

`assessment` checks the input, and `search` runs these steps for each object:

1. `region` turns the orbit's covariance into a function of standard normal deviates.
2. `scan` follows the line of variations, and finds the passes that come near a target.
3. `impactors` moves each such pass to the likeliest orbit that hits.
4. `sampling` finds each impact's probability, by importance sampling round those orbits.

Every step integrates its orbits through `ensemble`.
"""
