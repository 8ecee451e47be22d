"""Reading users' tables: measurements, doses, and the points of a sweep.

Every table first passes through the same steps.

1. `sources`: a text file, a workbook or a DataFrame, to rows of cells. `workbooks` chooses a
   sheet, `worksheets` reads it, and `shown` marks its percentages and merged cells.
2. `sheets`: those rows, to a `Sheet`: a header and the cells under it, none yet interpreted.
   `sources` calls it itself, since a delimiter is chosen by the header that it gives.
3. `cells`: a cell, to a number. `times` and `dates`: a column, to days.

Three readers build on those.

- `measurements` runs the steps in `measured/`.
- `arms` turns doses into scenarios, by the steps in `doses/`.
- `points` reads a sweep's table, whose headers are all parameters.

Whatever could be read in two ways is refused with its row and column, and never guessed.
"""
