"""Recipes, training and loading. PyTorch loads only when an agent is trained or opened."""
