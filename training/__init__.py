"""Trains the networks in ``bigenhance/_numerics/trained`` on simulated damage to photographs."""
