"""The chance that two satellites collide.

`assessment` takes conjunction messages and returns a `result`. It calls `probability`, which takes
arrays and follows Hall (2021, Journal of Spacecraft and Rockets 58, 715) in three steps:

1. From each orbit's `cloud`, `overlap` gives the relative state at any time as a normal
   distribution, taken where the two curved distributions overlap most.
2. `windows` finds the times at which they overlap at all.
3. `sphere` finds how fast probability flows into the sphere of the two bodies' combined radius.
"""
