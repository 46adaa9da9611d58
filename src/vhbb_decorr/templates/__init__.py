"""From events to histograms: regions, categories, searches for cuts, and blinding."""
