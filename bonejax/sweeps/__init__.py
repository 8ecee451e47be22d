"""The sweep engine: an output at many points, in batches, on workers, into a store."""
