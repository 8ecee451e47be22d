"""The values that `experiments/calibrate_trials.py` fits to trial means. It writes this file."""

FITTED = {
    "drug.zeta": 0.1,
    "nu": 0.05,
    "D_OBp": 0.14,
    "OBp_bar": 0.00013,
    "A_OCa": 1.0,
    "k_TGFb_OCa": 3e-05,
    "k_RANKL_OCp": 12.0,
    "beta_OPG": 400000.0,
    "k_pool": 0.002,
    "g_pool": 0.15,
    "PTH_commitment": 0.6,
    "PTH_lining": 1.0,
    "CTX_floor": 0.17,
    "P1NP_floor": 0.17,
    "BSAP_floor": 0.35,
    "hip_turnover": 1.3,
    "hip_damping": 20.0,
    "k_mineral": 0.0015,
    "mineral_new": 0.8,
    "BV_loss": 0.0012,
}
