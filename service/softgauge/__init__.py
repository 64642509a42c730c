"""softgauge"""
