"""The rows of the stress table."""

ROWS = {
    "None": (),
    "Chronic refills": ("refills",),
    "Late refills": ("refills", "late"),
    "Entry and exit": ("entry",),
    "Death": ("death",),
    "Fatal events": ("fatal",),
    "Events stop treatment": ("stop",),
    "Events stop refills": ("refills", "stop"),
    "Events deter starts": ("deter",),
    "Events prompt treatment": ("prompt",),
    "Switching": ("refills", "switch"),
    "Same-day treatment": ("same day",),
    "Repeated codes": ("repeats",),
    "Weekdays": ("weekdays",),
    "Seasons": ("season",),
    "Steep age": ("age",),
    "Rising use": ("rise",),
    "Launch and withdrawal": ("launch",),
    "Frailty": ("frailty",),
    "Hospital days": ("hospital",),
    "Common drug and event": ("common",),
    "Rare exposure": ("rare",),
    "Together: chronic care": (
        "refills",
        "entry",
        "death",
        "weekdays",
        "age",
        "frailty",
        "hospital",
    ),
    "Together: acute care": ("entry", "weekdays", "season", "same day", "repeats"),
    "Together: grave event": ("refills", "entry", "death", "fatal", "stop", "hospital"),
}

# Among so much else, the checks often miss the frailty. It must explain the whole fault: without
# it, the cell must be right.
HIDDEN = "frailty"
LIMITS = [("Together: chronic care", design) for design in ("Case-control", "Latent exposure")]
