"""What can be done to the bone, one intervention to a file.

    infusion.py           a constant outside supply of a ligand
    varying_infusion.py   a supply that follows a measured series
    perturbation.py       a change in one parameter, for a time
    prostate_cancer.py    the bone metastasis of the 2012 paper
    denosumab.py          an antibody that binds RANKL, and so stops resorption
    teriparatide.py       a fragment of PTH, whose daily injection builds bone
    schedules.py          when they act: a window of days, or a schedule of doses

No intervention reads the model's states. Each adds to the model's inputs, or changes a parameter,
so it works with any model that has that input or parameter.
"""
