"""What an observer sees and measures: sites, directions, radar, ephemerides and their errors.

An ephemeris is made in these steps:

1. `observers` places the site at each date.
2. `ephemerides` moves the orbits, and `pair_batching` takes the (orbit, time) pairs in batches.
   A large two-body grid goes through `conic_grids`.
3. `appearance` computes the fields of an `Ephemeris` for each pair, all but the status.
4. `horizon` serves its properties, such as `altitude`, when they are first read.

An `Ephemeris` is a tuple that callers unpack, so a further column belongs among the properties.
"""
