"""Other people's simulators: libSBML checks a document, and libRoadRunner runs it."""

import libsbml
import numpy as np
import roadrunner


def load_sbml(text):
    """libRoadRunner on a document or a path, with tolerances far tighter than any test's."""
    runner = roadrunner.RoadRunner(text)
    solver = runner.integrator
    solver.relative_tolerance = 1e-10
    solver.maximum_num_steps = 10**6
    # One for each state: up to 2.10, a single number is scaled by the state, even a cleared drug.
    solver.absolute_tolerance = [1e-14] * len(solver.getAbsoluteToleranceVector())
    return runner


def run_sbml(text, times, names, change=()):
    """Check the document with libSBML, then run it in libRoadRunner."""
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    problems = [document.getError(i) for i in range(document.getNumErrors())]
    assert [each.getMessage() for each in problems if each.isError() or each.isFatal()] == []
    runner = load_sbml(text)
    for name in change:
        runner[name.replace(".", "_")] = change[name]
    table = runner.simulate(times=times, selections=[name.replace(".", "_") for name in names])
    return dict(zip(names, np.array(table).T, strict=True))
