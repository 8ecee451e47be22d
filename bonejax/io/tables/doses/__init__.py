"""Reading a table of doses, for `read_arms` in `../arms.py`.

    units.py      how people write a dose's unit and its interval, as in `µg/day` and `Q6M`
    headers.py    what each column holds
    table.py      the cells by their columns' roles, and the report of what was left out
    records.py    which rows belong to an arm, and which of those give a dose
    timing.py     when each of those rows doses
    regimens.py   which drug it gives, and how much
    formulary.py  the drugs that a table may name, and how each is given a schedule

There are two forms of table. A *plain* one has a row for each dose or run of doses. A *NONMEM* one
has a row for each event of each subject, observations among them, in the form that NONMEM, Monolix
and nlmixr2 share. Its `ID`, `TIME`, `AMT` and `II` are the plain table's condition, start, amount
and every, so only `records.py` and the choice among rival headers treat the two differently.
"""
