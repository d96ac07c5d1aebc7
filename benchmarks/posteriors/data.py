"""Small published tables. A name in backquotes is that of the same numbers in R."""

import numpy as np

from marginald_worker.inference.problem import Array


def _numbers(text: str) -> Array:
    return np.array(text.split(), dtype=float)


# Marske (1967), by way of Bates and Watts (1988): `BOD`.
BOD_DAYS = _numbers("1 2 3 4 5 7")
BOD_DEMAND = _numbers("8.3 10.3 19 16 15.6 19.8")

# Milicer and Szczotka (1966): `MASS::menarche`.
MENARCHE_AGE = _numbers("""
    9.21 10.21 10.58 10.83 11.08 11.33 11.58 11.83 12.08 12.33 12.58 12.83 13.08 13.33 13.58 13.83
    14.08 14.33 14.58 14.83 15.08 15.33 15.58 15.83 17.58""")
MENARCHE_TOTAL = _numbers("""
    376 200 93 120 90 88 105 111 100 93 100 108 99 106 105 117 98 97 120 102 122 111 94 114 1049""")
MENARCHE_REACHED = _numbers("""
    0 0 0 2 2 5 10 17 16 29 39 51 47 67 81 88 79 90 113 95 117 107 92 112 1049""")

# Treloar (1974), by way of Bates and Watts (1988): the treated cells of `Puromycin`.
PUROMYCIN_CONCENTRATION = np.repeat(_numbers("0.02 0.06 0.11 0.22 0.56 1.1"), 2)
PUROMYCIN_RATE = _numbers("76 47 97 107 123 139 159 152 191 201 207 200")

# Gehan (1965): `MASS::gehan`, as weeks in remission.
LEUKAEMIA_CONTROL = _numbers("1 1 2 2 3 4 4 5 5 8 8 8 8 11 11 12 12 15 17 22 23")
LEUKAEMIA_TREATED = _numbers("6 6 6 7 10 13 16 22 23")
LEUKAEMIA_CENSORED = _numbers("6 9 10 11 17 19 20 25 32 32 34 35")

# Boeckmann, Sheiner and Beal (1994): the first subject of `Theoph`, after the dose.
THEOPHYLLINE_DOSE = 4.02
THEOPHYLLINE_HOURS = _numbers("0.25 0.57 1.12 2.02 3.82 5.1 7.03 9.05 12.12 24.37")
THEOPHYLLINE_LEVEL = _numbers("2.84 6.57 10.5 9.66 8.58 8.36 7.47 6.89 5.94 3.28")

# "Influenza in a boarding school", British Medical Journal (1978): boys in bed on each day.
INFLUENZA_BOYS = 763
INFLUENZA_IN_BED = _numbers("3 8 26 76 225 298 258 233 189 128 68 29 14 4")

# The yearly flow at Aswan, 1871 to 1970, by way of Durbin and Koopman (2001): `Nile`.
NILE_FLOW = _numbers("""
    1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140
    1100 1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969
    831 726 456 824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759
    781 865 845 944 984 897 822 1010 771 676 649 846 812 742 801 1040 860 874 848 890
    744 749 838 1050 918 986 797 923 975 815 1020 906 901 1170 912 746 919 718 714 740""")

# Brownlee (1960): `stackloss`. The predictors are air flow, water temperature and acid.
STACK_PREDICTORS = _numbers("""
    80 80 75 62 62 62 62 62 58 58 58 58 58 58 50 50 50 50 50 56 70
    27 27 25 24 22 23 24 24 23 18 18 17 18 19 18 18 19 19 20 20 20
    89 88 90 87 87 87 93 93 87 80 89 88 82 93 89 86 72 79 80 82 91""").reshape(3, -1)
STACK_LOSS = _numbers("42 37 37 28 18 18 19 20 15 14 14 13 11 12 8 7 8 8 9 15 15")

# Tippett (1950): `warpbreaks`. Nine looms for each of two wools at each of three tensions.
WARP_BREAKS = _numbers("""
    26 30 54 25 70 52 51 26 67  18 21 29 17 12 18 35 30 36  36 21 24 18 10 43 28 15 26
    27 14 29 19 29 31 41 20 44  42 26 19 16 39 28 21 39 29  20 21 24 17 13 15 15 16 28""")

# Biometrika 35 (1948), page 214: `chickwts`. Weights in grams on each of six feeds.
CHICK_WEIGHTS = (
    _numbers("179 160 136 227 217 168 108 124 143 140"),
    _numbers("309 229 181 141 260 203 148 169 213 257 244 271"),
    _numbers("243 230 248 327 329 250 193 271 316 267 199 171 158 248"),
    _numbers("423 340 392 339 341 226 320 295 334 322 297 318"),
    _numbers("325 257 303 315 380 153 263 242 206 344 258"),
    _numbers("368 390 379 260 404 318 352 359 216 222 283 332"),
)

# Gaver and O'Muircheartaigh (1987): failures of ten pumps, and thousands of hours in use.
PUMP_FAILURES = _numbers("5 1 5 14 3 19 1 1 4 22")
PUMP_TIME = _numbers("94.3 15.7 62.9 126 5.24 31.4 1.05 1.05 2.1 10.5")

# The World Almanac (1975): `discoveries`, 1860 to 1959, summed over spans of five years.
DISCOVERIES = _numbers("10 15 9 17 16 36 22 18 13 16 25 19 17 19 13 12 7 14 9 3")
