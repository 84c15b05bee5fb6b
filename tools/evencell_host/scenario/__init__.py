"""Scenarios: a pack and its duty, run through the firmware and set beside the physical limit."""
