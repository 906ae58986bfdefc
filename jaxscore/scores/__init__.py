"""The public scores and their documentation.

Each function checks its own options and builds a `Call`, which `jaxscore.engine.driver.evaluate`
then runs.
"""
