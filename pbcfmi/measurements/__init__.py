"""Measured columns from files, as spreadsheets, oscilloscopes and simulators save them."""
