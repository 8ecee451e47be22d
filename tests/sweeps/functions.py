"""Outputs with closed forms, on parameters that may take any value."""

import jax.numpy as jnp

import bonejax as bj


class Knobs(bj.Model):
    a: bj.Scalar = bj.parameter(1.0, "m", "first")
    b: bj.Scalar = bj.parameter(2.0, "s", "second")
    c: bj.Scalar = bj.parameter(3.0, "1", "third", above=-10)

    def states(self):
        return {"x": bj.State(1.0, "pM", "stock")}

    def equations(self, t, y, u):
        return bj.Terms({"x": self.a - self.b * y["x"]})


def mixed(s):
    return {"sum": s["a"] + 10 * s["b"], "powers": s["c"] ** jnp.arange(3.0) / 3}


def ishigami(s):
    return jnp.sin(s["a"]) * (1 + 0.1 * s["c"] ** 4) + 7 * jnp.sin(s["b"]) ** 2
