"""Test for harm again and again as the data arrive, at one overall level."""
