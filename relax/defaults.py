"""Figures of the security model that are needed before any solver is imported."""

#: The price of a violation after an outage, in $/h per MVA.
PENALTY = 5000.0
#: An outage is secure if nothing is exceeded by more than this, in per unit.
SECURE_TOLERANCE = 1e-3
#: In the search, bus mismatch costs this many times a limit violation, so that a state obeys the
#: equations wherever it can instead of relieving an overload with power from nowhere.
MISMATCH_WEIGHT = 10.0
#: GO Challenge 1's penalty: where each block starts, in MVA, and its price in $/h per MVA.
GO_BLOCKS = ((0.0, 1e3), (2.0, 5e3), (52.0, 1e6))
#: The weight of the intact state's penalty. The outages share the rest equally.
GO_BASE_WEIGHT = 0.5
#: The unit of each objective.
OBJECTIVES = {"cost": "$/h", "losses": "MW", "redispatch": "MW²", "voltage": "%²"}
#: What a sentence calls each of the package's relaxations.
RELAXATION_LABELS = {
    "soc": "SOC relaxation",
    "qc": "QC relaxation",
    "sdp": "SDP relaxation",
    "soc-textbook": "textbook SOC relaxation",
    "qc-textbook": "textbook QC relaxation",
    "sdp-textbook": "textbook SDP relaxation",
    "tight-and-cheap": "tight-and-cheap relaxation",
}
#: The value of ``bound`` that lets the size of the grid choose the relaxations.
AUTO = "auto"
#: A proof that aims for a gap stops this part of it inside, for round-off.
INSIDE_AIM = 1e-6
#: What a search does with an outage that it cannot secure.
PENALISE = "penalise"
SET_ASIDE = "set-aside"
#: Why an outage was set aside.
PROVED = "proved"
NOT_FOUND = "not found"
CONFLICT = "conflict"
#: What can help such an outage, and the unit of each.
EXTRA_RATING = "extra rating"
REACTIVE_SUPPORT = "reactive support"
LOAD_SHEDDING = "load shedding"
REMEDY_UNITS = {EXTRA_RATING: "MVA", REACTIVE_SUPPORT: "Mvar", LOAD_SHEDDING: "MW"}

#: The status of an outage that a time limit left alone, and of one whose power flow had failed
#: when it came, before the search for a least violation had ended.
NOT_EVALUATED = "not_evaluated"
UNFINISHED = "unfinished"
