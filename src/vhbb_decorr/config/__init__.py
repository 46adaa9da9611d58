"""The analysis config and the fit configs, validated on loading."""
