"""Dispatch rules on a log's real arrivals."""
