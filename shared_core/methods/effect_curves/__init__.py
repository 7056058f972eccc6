"""`effect-curves`: a curve, a band and a test for every term of a formula."""
