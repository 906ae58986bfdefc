"""Reading archives of forecasts, and the observations that go with them.

Start at `forecasts`, which passes tables to `table_archive`, grids to `grid_archive` and arrays to
`npz`. Each returns an `archive.Archive`. Tables and grids share these modules:

- `labels` holds a column or a coordinate as its distinct values.
- `roles` decides what each label is.
- `times` reads dates and leads, and `keys` decides which values are equal.
- `join` pairs the forecasts' labels with those of the `observations`, and checks the result.
"""
