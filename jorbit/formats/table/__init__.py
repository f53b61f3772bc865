"""Read a table of unknown layout: from bytes to columns whose quantities and units are known.

`decoding` makes text of a file, and `layouts` finds the separator and the header in it. `headings`
matches the header against `vocabulary`. `table` splits the rows into a `Table`, which
`columnar_sources` also makes of Parquet, records and DataFrames. `times` and `quantities` turn its
columns into numbers. Bad rows, and the defaults that `assumptions` finds doubtful, go to the `Log`
of `reporting`.
"""
