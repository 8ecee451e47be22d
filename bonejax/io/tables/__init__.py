"""Reading users' tables: measurements, and the points of a sweep.

A table passes one way through these steps.

1. `sources`: a text file, a workbook or a DataFrame, to rows of cells. `workbooks` chooses a
   sheet, `worksheets` reads it, and `shown` marks its percentages and merged cells.
2. `sheets`: those rows, to a `Sheet`: a header and the cells under it, none yet interpreted.
3. `headers`: the header, to `ColumnRoles`: what each column holds.
4. `cells` and `values`: one cell to a number; and the columns, by role, to values. `times`
   and `dates` turn a column of times into days.
5. `measurements`: those values, to one tidy table, with a report of all that was left out.

`sources` calls `sheets` itself, since a delimiter is chosen by the header that it gives.
`points` is the short way for a sweep, whose headers are all parameters: steps 1 and 2, and `cells`.

Whatever could be read in two ways is refused with its row and column, and never guessed.
"""
