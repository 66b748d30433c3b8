"""Reading and writing files. Nothing here knows a model.

`reader` takes a table through these steps:

1. `delimited`, or else `workbooks`, turn the bytes into rows of cells.
2. `header_and_body` finds the table among titles, units and notes.
3. `cells` turns its columns of text into numbers or labels.

`rasters` finds covariate layers by name and brings them onto one grid. It opens files with
`raster_files`, checks grids with `layers`, and gets physical values from `packing`.

`writing` puts every output into place. `sidecars` knows which files belong together.
"""
