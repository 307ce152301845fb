"""Reads tables as spreadsheets save them, and writes tables that spreadsheets can open safely."""
