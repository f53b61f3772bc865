"""Fits of directions to satellites of the Earth, in km and seconds in the GCRF.

1. `tracks` lays out each object's observations, and chooses the tracklet to start from.
2. `search` ranges that tracklet, and links it to the others with the `rough_orbits` of an oblate
   Earth. It keeps every number of turns that fits.
3. `refinement` fits what is left under all the forces, over ever more of the arc.
4. `conclusion` gives the verdicts and the covariance.

Steps 2 and 3 drive the optimiser through `descent`.
"""
