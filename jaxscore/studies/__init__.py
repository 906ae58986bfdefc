"""The computing behind `jaxscore covar`, `jaxscore study` and the demo. It reads no files."""
