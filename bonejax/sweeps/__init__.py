"""Sweeps: an output at many points, in batches, on workers, into a store.

A point is one set of values of the parameters that vary. Points are grouped at three scales:

- A chunk is solved at once, under `jax.vmap`.
- A batch is the chunks that one call of the compiled code works through.
- A block is a box of neighbouring points, which one worker computes and the store writes at once.

The files, in the order in which a sweep passes through them:

- `sweep.py`: the public function, which reads its arguments and gives the warnings.
- `design.py`: the points, and how they are cut into blocks.
- `running.py`: checks that a sweep fits, and moves its blocks from the workers to a store. The
  global sensitivity methods start here.
- `batches.py`: the output, compiled once for any number of points.
- `workers.py`: shares the blocks among threads, devices or an executor's workers.
- `stores.py`: where the results gather, in memory or in Zarr.
- `resuming.py`: whether a Zarr store that exists holds this sweep, and how much of it.
- `fingerprint.py`: the hash of a sweep's code and values, which `resuming.py` goes by.
- `numerical_error.py`: measures how much of a result is the solver's error or rounding, for
  `resuming.py` and for the sensitivities.
"""
