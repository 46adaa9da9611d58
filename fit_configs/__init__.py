"""The built-in cabinetry configs: this folder ships as `vhbb_decorr.fit_configs`."""
