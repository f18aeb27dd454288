"""What Fan et al. (2025) report. Each error is against their own reference."""

from .contract import Published

BANK = Published(
    errors={
        (): {"v": 0.0054, "g_c": 0.0432, "r_l": 0.0001, "m": 0.0212},
        ("alpha", "c_e"): {
            "alpha": 0.0031,
            "c_e": 0.041,
            "v": 0.0328,
            "g_c": 0.0424,
            "mean_productivity": 0.0115,
            "mean_labor": 0.0146,
        },
        ("alpha", "c_e", "c_f"): {
            "alpha": 0.0459,
            "c_e": 0.066,
            "c_f": 0.0049,
            "v": 0.0853,
            "g_c": 0.1321,
            "mean_equity": 0.0796,
            "mean_productivity": 0.0347,
            "mean_leverage": 0.055,
            "mean_labor": 0.047,
        },
    },
    files={f"hjb_{name}.csv": (name,) for name in "ezvg"},
    options={"scheme": "paper"},
)

BS = Published(
    errors={
        (): {"q": 0.0114, "theta_hat": 0.00258, "psi": 0.00273, "eta_star": 0.001},
        # The worst of its ten trials.
        ("a",): {
            "a": 0.002,
            "q": 0.0023,
            "theta_hat": 0.0071,
            "psi": 0.0009,
            "mean_productivity": 0.0022,
        },
        # The trial that it shows as a success.
        ("a", "sigma"): {
            "a": 0.00005,
            "sigma": 0.0124,
            "q": 0.0015,
            "theta_hat": 0.0026,
            "psi": 0.001,
            "mean_productivity": 0.0001,
            "price_volatility": 0.0037,
        },
    },
    files={f"bs_{name}.txt": ("eta", name) for name in ("q", "theta")},
)
