"""Selections on jets, leptons and missing momentum, from NanoAOD, Delphes and PHYSLITE."""
