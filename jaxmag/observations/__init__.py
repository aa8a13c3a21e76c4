"""Field vectors to data: types, selection, differences, uncertainties, simulation."""
