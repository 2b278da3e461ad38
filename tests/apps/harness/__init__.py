"""Runs the apps in ../programs against Pando or Redis. scripts/check-apps.sh starts it."""
