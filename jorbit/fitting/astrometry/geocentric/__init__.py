"""Fits of directions to satellites of the Earth, in km and seconds in the GCRF.

1. `tracks` lays out each object's observations, and chooses the tracklet to start from.
2. `search` ranges that tracklet, and links it to the others with the `rough_orbits` of an oblate
   Earth. It keeps every number of turns that fits.
3. `refinement` fits what is left under all the forces, over ever more of the arc.
4. `conclusion` gives the verdicts and the covariance.

`fit` runs these steps, and builds the `result`. Steps 2 and 3 drive the optimiser through
`descent`.

A *track* is all of one object's observations, and a *place* is an index into it. A *span* is the
part of a track that is fitted so far. Its *anchor* is the observation at whose time the state
holds. A *lane* is one candidate orbit, and its *owner* is the index of its track. The eight
*unknowns* are the state, `drag` and `radiation`.
"""
