"""Random mixes of pack, board, settings, commands and faults, judged by the model's truth."""

from evencell_host.soak.trial import Outcome, run_trial

__all__ = ["Outcome", "run_trial"]
