"""Estimators for complex readings over snapshots, antennas and subcarriers."""
