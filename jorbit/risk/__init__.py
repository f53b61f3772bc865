"""Virtual impactors, and their probabilities.

`assessment` checks the input, and `search` runs these steps for each object:

1. `region` turns the orbit's covariance into a function of standard normal deviates.
2. `scan` follows the line of variations, and finds the passes that come near a target.
3. `impactors` moves each such pass to the likeliest orbit that hits.
4. `sampling` finds each impact's probability, by importance sampling round those orbits.

Every step integrates its orbits through `ensemble`. An orbit with a weighted cloud and no
covariance skips all four: `search` adds up the weights of the members that hit.

The modules share these words:

- A *point* is a vector u of deviates, and a *member* is the orbit at a point.
- A *pass* is one member's approach to the Earth, or its impact on a target.
- A *seed* is a pass from which to look for an impact. (The integer `seed` is that of the draws.)
- A *plain* draw comes from the region itself, and not from a proposal aimed at an impact.
- The *completeness* is the least probability that the search should find, so smaller is finer.

Only approaches to the Earth are recorded, and they serve for the Moon because it is so near. A
distant target, such as Mars, would need more than a place in `ensemble.TARGETS`: its own passes in
`passes` and `ensemble`, and its own capture radius and refinement of the line in `scan`.
"""
