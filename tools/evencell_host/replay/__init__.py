"""Playing a recording through the firmware's real tasks."""

from pathlib import Path

EXAMPLE = Path(__file__).with_name("simulated_example.csv")
EXAMPLE_SETTINGS: dict[str, object] = {"chemistry": "nmc", "capacity_mah": 3000}
