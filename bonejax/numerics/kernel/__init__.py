"""A small compiler from a traced JAX function to native code, for CPUs.

XLA is built for large arrays, but a step of the solver is thousands of scalar operations in a loop.
So the solver is written for one point, and compiled to a kernel: one native function that runs a
batch, with a point in each vector lane. docs/kernels.md gives the limits and the reasons.

A function passes through these files in order:

    Python function
      | primitive      traces it, stands for it under `jit` and `vmap`, and can fall back to XLA
    jaxpr
      | translation    inlines calls, turns control flow into loops, and lowers each primitive by
      |   scalars        the rules for elementwise primitives, or by
      |   array_rules    those that move, index and combine elements, which build on
      |   arrays         arrays held as separate values or in buffers
    graph              scalar values in static single assignment (SSA) form. As it is built, it
      |                folds constants, merges common subexpressions and hoists loop invariants
      | passes         eliminates dead code, tells uniform values from varying ones, and schedules
      | codegen        writes the loops, their masks, and the loads and stores, with
      |   instructions   the arithmetic
    LLVM IR
      | native         compiles it, or finds it on disk through `cache`, and registers it
    machine code       which XLA calls through its foreign function interface

Before any of that, the solver takes users' equations apart and puts them together again. That work
stays within JAX, and so serves XLA as well:

    program      a traced function that can be questioned, cut up and called again
    operations   the flat list of primitives inside a program, and how a jaxpr becomes one
    rewriting    quotients as products with reciprocals, and products in a quicker order
    unrolling    a program with its branches and short loops written out, to show their kinks

Two more files lean on JAX's internals, which is why they are here:

    jaxprs       how calls and loops are laid out in each version of JAX, for both groups above
    linear_map   the primitive by which a solve offers both modes of differentiation
"""
