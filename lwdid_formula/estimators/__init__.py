"""Estimators of one cross-section: arrays in, an estimate with its residuals or
influence out.
"""
