"""The steps from a `Sheet` to a tidy table of measurements, which `measurements` runs in order.

One rule serves every layout. A value has a time, an observable, an arm and perhaps a spread, and
each of those comes either from the headers above it or from another column of its row.

1. `headers`, `naming`, `levels` and `stacks`: one cell of the header; a row, with the user's
   options; the rows that belong to the header; and the stack of cells above each column. They give
   a description of each column: a role, an observable, an arm and a unit. `titles` reads the rest.
2. `roles` and `layouts`: those descriptions, to a `Layout`: which columns hold values, and which
   go with them.
3. `quantities` and `values`: each column of values, to names, numbers and sigmas. They lean on
   `readings` for `0.9 ± 0.1` and `<0.05`, `censoring` for limits, and `changes` for percentages.
4. `collected`: all the values together, as one table. `timing` gives their days, and `pooling`
   checks that no column which was left out tells them apart.

`report` tells what was left out or assumed. `nonmem` and `petab` hold what is peculiar to those
formats.
"""
