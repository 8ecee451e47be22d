"""From a traced JAX function to native code. All that leans on LLVM, XLA or JAX's internals.

A function passes through these files in order:

    primitive    stands for the function in JAX, and chooses between a kernel and XLA
    translation  reads its jaxpr, with `arrays` for shapes and `scalars` for arithmetic
    graph        holds the result as scalar operations, loops and buffers
    passes       finds what is needed and what varies, and orders it
    assembly     writes that as LLVM assembly, with one point of a batch in each vector lane
    native       compiles it, with `cache`, and registers it with XLA

Two files stand apart. `program` lets the solver read and rearrange traced equations, and
`linear_map` is the primitive by which a solve offers both modes of differentiation.
"""
