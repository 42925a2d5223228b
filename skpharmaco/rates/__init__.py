"""How often: incidence and prevalence by stratum."""
