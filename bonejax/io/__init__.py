"""Everything that bonejax reads from a file or writes to one.

- `files`: what every format shares: checked paths, text encodings, atomic writes, the version.
- `scenario_file`: a scenario as TOML.
- `datasets`: a result as NetCDF, Zarr or CSV.
- `csv_files`: the CSV form of a dataset or a table.
- `stored_names`: stand-ins for the names that a dataset's format cannot hold.
- `tables`: users' own tables, of measurements or of a sweep's points.
- `sbml`: a scenario's equations in the Systems Biology Markup Language (SBML).

`bonejax.loading` chooses among the readers. It lies outside, because it also opens fits.
"""
