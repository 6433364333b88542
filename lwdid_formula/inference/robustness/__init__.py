"""The array arithmetic behind the reports on sensitivity, power and two-way fixed
effects. Nothing here knows about a fit.
"""
