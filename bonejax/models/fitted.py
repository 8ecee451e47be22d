"""The values that `experiments/calibrate_trials.py` fits to trial means. It writes this file."""

FITTED = {
    "drug.zeta": 30.0,
    "nu": 0.8,
    "D_OBp": 0.08,
    "OBp_sat": 0.002,
    "k_pool": 0.0024,
    "g_pool": 0.9,
    "Bcl2_half": 30.0,
    "CTX_floor": 0.14,
    "P1NP_floor": 0.25,
    "BSAP_floor": 0.33,
    "hip_turnover": 2.0,
    "k_mineral": 0.002,
    "mineral_new": 0.8,
    "BV_loss": 0.0007,
}
