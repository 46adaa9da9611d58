"""Simulated events: Pythia 8 and a parametrised detector, written as NanoAOD-style files."""
