"""What `experiments/calibrate_trials.py` fits to the trials, and writes here."""

FITTED = {
    "drug.zeta": 0.097073,
    "nu": 0.014286,
    "D_OBp": 0.1371,
    "OBp_bar": 0.00013396,
    "A_OCa": 1.0458,
    "k_TGFb_OCa": 2.6545e-05,
    "k_RANKL_OCp": 13.643,
    "beta_OPG": 3.3926e05,
    "k_pool": 0.0018155,
    "g_pool": 0.15738,
    "PTH_commitment": 0.58479,
    "PTH_lining": 1.1635,
    "CTX_floor": 0.17171,
    "P1NP_floor": 0.1635,
    "BSAP_floor": 0.3564,
    "hip_turnover": 1.3216,
    "hip_damping": 29.343,
    "k_mineral": 0.0015623,
    "mineral_new": 0.79798,
    "BV_loss": 0.0013661,
}
