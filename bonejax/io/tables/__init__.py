"""Reading users' tables: measurements, and the points of a sweep.

A table passes one way through these steps.

1. `sources`: a text file, a workbook or a DataFrame, to rows of cells. `workbooks` chooses a
   sheet, `worksheets` reads it, and `shown` marks its percentages and merged cells.
2. `sheets`: those rows, to a `Sheet`: a header and the cells under it, none yet interpreted.
3. `headers`, `naming`, `levels` and `stacks`: one cell of the header; a row, with the user's
   options; the rows that belong to the header; and the stack of cells above each column. They give
   a description of each column: a role, an observable, an arm and a unit. `titles` reads the rest.
4. `roles` and `layouts`: those descriptions, to a `Layout`: which columns hold values, and which
   go with them.
5. `quantities` and `values`: each column of values, to names, numbers and sigmas. They lean on
   `cells` for a number, `readings` for `0.9 ± 0.1` and `<0.05`, `censoring` for limits, and
   `changes` for percentages.
6. `collected`: all the values together, to one tidy table. `timing` gives their days, through
   `times` and `dates`.

`measurements` runs these steps, and `report` tells what they left out or assumed. `nonmem` and
`petab` hold what is peculiar to those formats.

`sources` calls `sheets` itself, since a delimiter is chosen by the header that it gives.
`points` is the short way for a sweep, whose headers are all parameters: steps 1 and 2, and `cells`.
`arms` reads a table of doses into scenarios: steps 1 and 2, and then the files of `doses/`.

Whatever could be read in two ways is refused with its row and column, and never guessed.
"""
