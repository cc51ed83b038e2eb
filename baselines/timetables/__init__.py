"""Policies that cannot see the queues: their exact cost, k*, and the search for the best."""
