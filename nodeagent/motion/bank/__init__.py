"""The `bank` estimator: candidate velocities compete at predicting each node from its neighbours."""

from nodeagent.motion.bank.agent import BankAgent
from nodeagent.motion.bank.settings import BankSettings

__all__ = ["BankAgent", "BankSettings"]
