"""PPO, A2C and DQN on one small network that all queues share."""
