"""The paper's chain: MadGraph at leading order, Pythia 8 and Delphes."""
