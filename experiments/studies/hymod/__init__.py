"""From the daily flow of a river to a forecast, by HYMOD: docs/studies/hymod.md."""
