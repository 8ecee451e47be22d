"""The cell population models of bone remodelling, one to a file. Each reads like its paper.

    lemaire2004.py       the first model of the RANK-RANKL-OPG pathway
    pivonka2008.py       its successor, and the forerunner of the next
    buenzli2012.py       the main model, in which pre-osteoblasts also proliferate
    postmenopausal.py    the 2012 model, extended and fitted to trials of two drugs
    building_blocks.py   what they share: receptor binding, the cell populations and their balance

The symbols are the papers' own:

    OBu, OBp, OBa   uncommitted progenitors, pre-osteoblasts, and the osteoblasts that form bone
    OCp, OCa        pre-osteoclasts, and the osteoclasts that resorb bone
    RANK, RANKL     receptor activator of NF-κB and its ligand, whose binding matures osteoclasts
    OPG             osteoprotegerin, a decoy receptor that takes RANKL out of action
    TGFb            transforming growth factor β, which resorption releases from bone
    PTH             parathyroid hormone, which raises RANKL and lowers OPG
    BV              bone volume

A name that ends in `_bar` is a nominal density: the value in health, at which a run starts.
"""
