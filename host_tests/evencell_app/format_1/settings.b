evencell 1 f0965f8c
{"cells": 4, "chemistry": "nmc", "capacity_mah": 3000, "scan_ms": 5000, "cell_overvoltage_trip_mv": 4220, "balance_in_discharge": "off", "max_bleeding": 1}