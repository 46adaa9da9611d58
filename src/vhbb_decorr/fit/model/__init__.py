"""From a fit config and histograms to the templates and parameters that cabinetry makes a workspace of."""
