"""The built-in decorrelation methods. They are found through entry points, like anybody else's."""

__all__: list[str] = []
